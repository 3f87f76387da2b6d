// The host's loaded modules, from the loader's list. It takes no loader lock and survives a list
// that changes underfoot. Signal-safe.
#pragma once

#include <elf.h>
#include <link.h>

#include <array>
#include <span>
#include <string_view>

#include "common/format/dump.h"
#include "common/os/text.h"

namespace ptmon::collector {

// Too large for a stack: give each user a static one.
class ModuleWalker {
 public:
  // Ends the walk of a list that corruption has made circular.
  static constexpr size_t kMostModules = 4096;

  // Starts over, leaving out the first `skip` entries of the loader's list.
  void rewind(size_t skip = 0);
  bool next();
  // Reads one library out of turn. Returns false if it has no readable headers.
  bool read_library(const link_map& entry) { return read_module(entry, false); }
  // False if the walk has stopped early, at its limit or at an entry that could not be read.
  [[nodiscard]] bool is_at_end() const { return entry_ == 0; }

  [[nodiscard]] const format::Module& module() const { return module_; }
  [[nodiscard]] std::string_view path() const { return path_.view(); }
  [[nodiscard]] std::span<const Elf64_Phdr> segments() const {
    return std::span(segments_).first(segment_count_);
  }

 private:
  bool read_module(const link_map& entry, bool is_executable);
  bool read_segments(uintptr_t bias, bool is_executable);
  void read_path(uintptr_t name);
  void identify();

  uintptr_t entry_ = 0;
  size_t index_ = 0;
  size_t skip_ = 0;
  format::Module module_;
  os::Path path_;
  std::array<Elf64_Phdr, 48> segments_{};
  size_t segment_count_ = 0;
  std::array<char, format::kFingerprintedBytes> scratch_{};
};

// Call once, before anything can be unloaded.
void count_permanent_modules();
size_t permanent_module_count();
// The link_map of the last of them.
uintptr_t last_permanent_entry();

}  // namespace ptmon::collector
