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

// Reads the program headers of the library at `bias` through the kernel. Empty if it cannot.
std::span<const Elf64_Phdr> read_segments(uintptr_t bias, std::span<Elf64_Phdr> room);

// Fills in the bias, and the addresses that the segments span. `end` is 0 if none is loaded.
format::Module module_of(uintptr_t bias, std::span<const Elf64_Phdr> segments);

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
  [[nodiscard]] std::span<const Elf64_Phdr> segments() const { return segments_; }

 private:
  bool read_module(const link_map& entry, bool is_executable);
  void read_path(uintptr_t name);
  void identify();

  uintptr_t entry_ = 0;
  size_t index_ = 0;
  size_t skip_ = 0;
  format::Module module_;
  os::Path path_;
  std::span<const Elf64_Phdr> segments_;
  std::array<Elf64_Phdr, 48> segment_room_{};
  std::array<char, format::kFingerprintedBytes> scratch_{};
};

// The modules that were loaded at start-up, which are never unloaded.
struct PermanentModules {
  size_t count = 0;
  uintptr_t last_entry = 0;  // the address of a link_map
};
inline constinit PermanentModules permanent_modules;

}  // namespace ptmon::collector
