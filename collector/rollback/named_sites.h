// Finds what PTMON_ASSERT_FUNCTIONS and PTMON_FIX name, in the modules that are loaded.
#pragma once

#include <array>
#include <atomic>

#include "collector/state/thread_table.h"
#include "common/os/perf_event.h"
#include "recovery/fix_site.h"

namespace ptmon::collector {

// It looks only at modules that are new. Problems are announced once, and kept for
// `ptmon status`.
void find_named_sites();

// Keeps find_named_sites and a PatchingScope away from a module that is being unloaded.
class UnloadingScope {
 public:
  UnloadingScope();
  UnloadingScope(const UnloadingScope&) = delete;
  UnloadingScope& operator=(const UnloadingScope&) = delete;
  ~UnloadingScope();
};

// For the helper. While it is true, no module is unloaded.
class PatchingScope {
 public:
  PatchingScope();
  PatchingScope(const PatchingScope&) = delete;
  PatchingScope& operator=(const PatchingScope&) = delete;
  ~PatchingScope();
  explicit operator bool() const { return is_alone_; }
  // Whether a dlclose has given up waiting for it.
  static bool has_lapsed();

 private:
  bool is_alone_;
};

// How many calls of dlclose have returned.
inline constinit std::atomic<uint32_t> unloadings = 0;

// In fix mode, a hardware breakpoint on each thread saves the registers at a re-execution point.
// These are the points. Each is 0 until the module of its site has been loaded and analysed.
inline constinit std::array<std::atomic<uint64_t>, recovery::FixSite::kMost> checkpoint_addresses{};

inline size_t checkpoint_count() {
  return static_cast<size_t>(std::count_if(checkpoint_addresses.begin(), checkpoint_addresses.end(),
                                           [](const auto& address) { return address != 0; }));
}

// For the thread itself. Signal-safe.
inline format::Registers latest_checkpoint(const ThreadSlot& thread, size_t index) {
  const std::byte* pages = thread.rollback.checkpoints[index];
  return pages != nullptr ? os::read_checkpoint(pages) : format::Registers();
}

}  // namespace ptmon::collector
