#pragma once

#include "analysis/x86/image.h"
#include "analysis/x86/unwind_table.h"
#include "recovery/code.h"

namespace ptmon::audit {

// A module's code as its file has it. Of what it imports, only its own exports can be followed.
class FileCode final : public recovery::Code {
 public:
  explicit FileCode(const x86::Image& image);

  std::span<const std::byte> bytes_at(uint64_t address) override {
    return image_.bytes_at(address);
  }
  bool is_constant(uint64_t address) override { return image_.is_read_only(address); }
  bool is_libc_or_monitor(uint64_t) override { return false; }
  Layout layout_of(uint64_t) override { return {0, segments_}; }
  uint64_t unwind_index_of(uint64_t) override { return image_.unwind_index(); }
  std::optional<FrameBase> frame_base(uint64_t address) override {
    return image_.unwind_table().frame_base(address);
  }
  std::optional<Import> import_in(uint64_t slot) override;

 private:
  const x86::Image& image_;
  std::vector<Elf64_Phdr> segments_;
  std::map<uint64_t, std::string_view> versions_;  // of imports, by their slots
};

}  // namespace ptmon::audit
