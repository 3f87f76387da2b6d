// What the library knows of its host. Constant-initialized and never torn down, so it is valid
// before any constructor and after every destructor.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>

#include "collector/state/options.h"
#include "common/os/syscall.h"
#include "common/os/text.h"

namespace ptmon::collector {

// glibc's record of why it aborted: a failed assertion, or a corrupt heap.
struct AbortMessage {
  uint32_t size;
  char first_character;
};

struct ProcessState {
  static constexpr size_t kLongestCycle = 4096;

  Options options;
  os::Path executable;
  os::Path first_working_directory;
  uintptr_t program_headers = 0;
  size_t program_header_count = 0;
  uintptr_t vdso = 0;
  uintptr_t loader = 0;
  uintptr_t c_library = 0;  // an address in it
  const AbortMessage* const* abort_message = nullptr;

  uint64_t run_id = 0;
  uint64_t started_at = 0;
  uint32_t pid = 0;
  std::atomic<bool> threaded = false;
  std::atomic<bool> breaks_deadlocks = false;
  std::atomic<bool> has_abort_handler = false;  // of the host's own
  std::atomic<bool> is_turned_off = false;      // for good, by a seccomp filter

  // Written by the helper thread.
  std::atomic<uint32_t> active_sources = 0;
  std::atomic<uint32_t> hit_cost = 0;
  std::atomic<uint64_t> monitor_cpu = 0;
  std::atomic<uint32_t> cycle_length = 0;
  std::array<uint32_t, kLongestCycle> cycle{};
  os::Message source_note;
  uint32_t planned_locations = 0;
  os::Message plan_note;
  os::Message pt_note;
  os::Message pmu_note;

  std::atomic<uint32_t> dumps = 0;

  // A failure counts as recovered from its thread's resumption, until it fails again.
  std::atomic<uint32_t> recovered = 0;
  std::atomic<uint32_t> recovering = 0;
  std::atomic<uint32_t> unrecovered = 0;
  os::Message recovery_note;

  // False in a child of vfork or of a raw clone, which shares or copies this state unannounced.
  [[nodiscard]] bool is_own_process() const { return os::process_id() == pid; }
  [[nodiscard]] bool leaves_dumps() const { return threaded && !is_turned_off && is_own_process(); }
};

inline constinit ProcessState process;

}  // namespace ptmon::collector
