// The machine code that recovery analyses: a live process's, or a file's for `ptmon audit`.
#pragma once

#include <elf.h>

#include <array>
#include <cstdint>
#include <cstring>
#include <optional>
#include <span>
#include <string_view>

#include "common/binary/eh_frame.h"
#include "common/binary/instruction.h"

namespace ptmon::recovery {

class Code {
 public:
  struct Import {
    std::string_view name;
    uint64_t target = 0;            // what the slot holds, or 0 if that is not known
    std::string_view version = {};  // that the module asks for, such as GLIBC_2.34
  };
  struct Layout {
    uint64_t bias = 0;
    std::span<const Elf64_Phdr> segments;
  };
  using FrameBase = x86::FrameBase;
  // Code that the monitor has overwritten with a jump, and what was there.
  struct Patch {
    uint64_t address = 0;
    uint64_t patched_word = 0;
    std::array<std::byte, 24> original{};
    uint8_t size = 0;  // how many of that word's bytes were written
  };

  // From `address` to the end of its module's segment. Empty outside every module.
  virtual std::span<const std::byte> bytes_at(uint64_t address) = 0;
  // Whether the running program cannot write there, and bytes_at shows what it would read.
  virtual bool is_constant(uint64_t address) = 0;
  // Whether the address is in the very libc, loader or monitor that the hooks run on, inside which
  // nothing is rolled back. That goes by address, as a name could be any library's. The rest of
  // what common/binary/runtime.h calls the runtime, such as libstdc++, is analysed like the
  // program.
  virtual bool is_libc_or_monitor(uint64_t address) = 0;
  // The layout of the module at `address`. It is empty if no module is there.
  virtual Layout layout_of(uint64_t address) = 0;
  // Where the .eh_frame_hdr of the module at `address` is, or 0.
  virtual uint64_t unwind_index_of(uint64_t address) = 0;
  // Where the canonical frame address is, if that is a register plus a constant.
  virtual std::optional<FrameBase> frame_base(uint64_t address) = 0;
  // The symbol whose address the loader puts in this GOT entry.
  virtual std::optional<Import> import_in(uint64_t slot) = 0;
  // bytes_at hides a patch only if the address lies in it, so a scan of many bytes needs these too.
  virtual std::array<std::span<const Patch>, 2> patches() { return {}; }

  template <typename T>
  std::optional<T> read(uint64_t address) {
    return x86::read_at<T>(bytes_at(address));
  }

  // The C string at an address. Empty unless the string is constant and ends within its segment.
  std::string_view constant_string(uint64_t address) {
    const auto bytes = is_constant(address) ? bytes_at(address) : std::span<const std::byte>();
    const auto* text = reinterpret_cast<const char*>(bytes.data());
    const void* end = bytes.empty() ? nullptr : std::memchr(text, 0, bytes.size());
    return end != nullptr ? std::string_view(text, static_cast<const char*>(end)) : "";
  }

 protected:
  ~Code() = default;
};

}  // namespace ptmon::recovery
