// What the library knows of its host. Constant-initialized and never torn down, so it is valid
// before any constructor and after every destructor.
#pragma once

#include <elf.h>

#include <array>
#include <atomic>
#include <cstdint>
#include <cstring>
#include <span>
#include <string_view>

#include "collector/host/options.h"
#include "collector/host/per_run.h"
#include "common/os/syscall.h"
#include "common/os/text.h"

namespace ptmon::collector {

// The host's arguments as they were at start-up. Servers often overwrite them with a title later.
class CommandLine {
 public:
  static constexpr size_t kCapacity = 16UL * 1024;

  // It keeps whole arguments only, from the first on, since part of one would mislead.
  void copy(std::span<const char* const> arguments) {
    size_t kept = 0;
    // A host that loads the library late may have ended the list early by then.
    for (; kept < arguments.size() && arguments[kept] != nullptr; ++kept) {
      const size_t size = std::strlen(arguments[kept]) + 1;
      if (size > text_.size() - size_) break;
      std::memcpy(&text_[size_], arguments[kept], size);
      size_ += size;
    }
    left_out_ = static_cast<uint32_t>(arguments.size() - kept);
  }

  // Each argument is followed by a zero byte.
  [[nodiscard]] std::string_view text() const { return {text_.data(), size_}; }
  [[nodiscard]] uint32_t left_out() const { return left_out_; }

 private:
  size_t size_ = 0;
  uint32_t left_out_ = 0;
  std::array<char, kCapacity> text_{};
};

inline constinit CommandLine command_line;

// glibc's record of why it aborted: a failed assertion, or a corrupt heap.
struct AbortMessage {
  uint32_t size;
  char first_character;
};

// What is learned at start-up. The child of a fork inherits it.
struct ProcessState {
  Options options;
  os::Path executable;
  os::Path first_working_directory;
  std::span<const Elf64_Phdr> executable_segments;
  uintptr_t vdso = 0;
  uintptr_t loader = 0;     // an address in the dynamic loader
  uintptr_t c_library = 0;  // an address in libc
  const AbortMessage* const* abort_message = nullptr;
  std::atomic<bool> is_turned_off = false;  // for good, by a seccomp filter
};
inline constinit ProcessState process;

// What is true of this process alone. The child of a fork begins another run; see per_run.h.
struct Run {
  uint64_t id = 0;
  uint64_t started_at = 0;
  uint32_t pid = 0;
  std::atomic<uint32_t> active_sources = 0;
  std::atomic<bool> threaded = false;  // the host has started a thread

  void begin();

  // False in a child of vfork or of a raw clone, which shares or copies this state unannounced.
  [[nodiscard]] bool is_own_process() const { return os::process_id() == pid; }
  [[nodiscard]] bool leaves_dumps() const {
    return threaded && !process.is_turned_off && is_own_process();
  }
  [[nodiscard]] bool is_active(format::Source source) const {
    return (active_sources & source) != 0;
  }
};
[[gnu::visibility("hidden")]] extern constinit Run this_run;

}  // namespace ptmon::collector
