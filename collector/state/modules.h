// The host's loaded modules, from the loader's list. It takes no loader lock and survives a list
// that changes underfoot. Signal-safe.
#pragma once

#include <elf.h>

#include <array>
#include <span>
#include <string_view>

#include "common/format/dump.h"
#include "common/os/text.h"

namespace ptmon::collector {

// Too large for a stack: give each user a static one.
class ModuleWalker {
 public:
  // Starts over, leaving out the first `skip` entries of the loader's list.
  void rewind(size_t skip = 0);
  bool next();
  // False if the walk has stopped early, at its limit or at an entry that could not be read.
  [[nodiscard]] bool is_at_end() const { return entry_ == 0; }

  [[nodiscard]] const format::Module& module() const { return module_; }
  [[nodiscard]] std::string_view path() const { return path_.view(); }
  [[nodiscard]] std::span<const Elf64_Phdr> segments() const {
    return std::span(segments_).first(segment_count_);
  }

 private:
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

// Modules that dlclose may have unloaded. Older events can still point into them, and another
// module may take their addresses.
struct FormerModule {
  format::Module module;
  os::Text<256> path;
};

// Call once, before anything can be unloaded.
void count_permanent_modules();
size_t permanent_module_count();
void remember_unloadable_modules();
// After dlclose, since a module's destructors run inside it.
void note_unloading_done(uint64_t began_at);
std::span<const FormerModule> former_modules();
// It counts those too that have made room for later ones.
size_t former_modules_ever();

}  // namespace ptmon::collector
