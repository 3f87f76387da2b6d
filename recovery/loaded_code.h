// The code of this process, read where it is loaded. It takes no lock, so it is signal-safe.
#pragma once

#include <elf.h>

#include "recovery/bounded.h"
#include "recovery/code.h"

namespace ptmon::recovery {

class LoadedCode final : public Code {
 public:
  struct Landmarks {
    // An address in each module of the runtime.
    uint64_t c_library = 0;
    uint64_t loader = 0;
    uint64_t monitor = 0;
    std::span<const Elf64_Phdr> executable_segments;
    std::span<const Patch> patches;  // by detours
    std::span<const Patch> probe_patches = {};
  };

  // A LoadedCode remembers the modules that it has seen, so make a new one for each failure.
  explicit LoadedCode(const Landmarks& landmarks) : landmarks_(landmarks) {}

  std::span<const std::byte> bytes_at(uint64_t address) override;
  bool is_constant(uint64_t address) override;
  bool is_libc_or_monitor(uint64_t address) override;
  Layout layout_of(uint64_t address) override;
  uint64_t unwind_index_of(uint64_t address) override;
  std::optional<FrameBase> frame_base(uint64_t address) override;
  std::optional<Import> import_in(uint64_t slot) override;
  std::array<std::span<const Patch>, 2> patches() override {
    return {landmarks_.patches, landmarks_.probe_patches};
  }

  struct ModuleOffset {
    std::string_view path;  // empty for the executable
    uint64_t offset = 0;
  };
  std::optional<ModuleOffset> module_offset_of(uint64_t address);
  bool are_in_one_module(uint64_t first, uint64_t second);

 private:
  struct Module {
    uint64_t begin = 0;
    uint64_t end = 0;
    uint64_t bias = 0;
    uint64_t unwind_index = 0;
    const char* path = "";
    std::span<const Elf64_Phdr> segments;

    [[nodiscard]] bool contains(uint64_t address) const {
      return address >= begin && address < end;
    }
    [[nodiscard]] const Elf64_Phdr* segment_at(uint64_t address, uint32_t type) const;
  };

  const Module* module_at(uint64_t address);

  Landmarks landmarks_;
  Bounded<Module, 8> modules_;
};

}  // namespace ptmon::recovery
