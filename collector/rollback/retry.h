// One run of a region after a rollback, and the evidence that the thread has got past the failure.
//
// Nothing tells the monitor when a thread leaves a region, and silence shows nothing: the thread
// may not have been scheduled, or may wait for a lock, compute, or run a signal handler. So a
// failure counts as recovered only once the thread has done something that the region cannot do,
// and no handler can have done it instead. Any thread may settle a retry. Signal-safe.
#pragma once

#include <atomic>
#include <cstdint>

#include "collector/rollback/reports.h"
#include "collector/state/thread_table.h"
#include "recovery/region.h"

namespace ptmon::collector {

// Whether a signal handler of the host's may account for what a thread has done. Signal-safe.

// The handlers of signals that can come at any time, which leaves out faults. A handler that has
// once been seen counts for good, since it may remove itself as it runs.
struct HostHandlers {
  bool exist = false;
  bool use_signal_stack = false;
};
HostHandlers find_host_handlers();

// Whether the host handles SIGABRT. The kernel cannot tell, since it shows our handler either way.
inline constinit std::atomic<bool> has_abort_handler = false;

// Whether this stretch of a stack holds the kernel's frame for a signal that came in the given
// code, or in the runtime. The frame may be left over from a handler that has returned. A stretch
// that cannot be read counts as holding one.
bool holds_signal_frame(uint64_t begin, uint64_t end, const recovery::CodeSet& code);

class Retry {
 public:
  // What the thread's ring shows since it was resumed.
  struct Calls {
    size_t all = 0;
    size_t own = 0;  // made from the region's call sites, which a wrapper shares with others
    size_t on_held_lock = 0;
  };

  ReportHandle report;

  // These four are for the thread itself.
  //
  // It is about to run the region with the stack pointer `point_sp`. `lock_site` is the return
  // address of the lock call that closed a cycle, or 0. `held_lock` is one that the rollback gave
  // back, or 0.
  void start(const ThreadSlot& thread, const recovery::Region& region, uint64_t point_sp,
             uint64_t site_sp, uint64_t lock_site, uint64_t held_lock);
  // The thread has failed again. Returns false if the retry has been settled. Otherwise only the
  // thread itself can now settle it.
  bool interrupt();
  void settle_after_interrupt() { note_recovery(report); }
  // Whether the instruction and the stack pointer of a new failure lie beyond the retry.
  [[nodiscard]] bool is_left_for(uint64_t pc, uint64_t sp) const;

  // Settles it if the thread has got past. The thread's own is settled only by `own_position`.
  void settle_if_passed(const format::Registers& own_position = {});
  [[nodiscard]] bool is_under_way() const;

  [[nodiscard]] Calls calls() const;
  // Whether the thread has been through the region more than once.
  [[nodiscard]] bool has_repeated(const Calls& made, size_t calls_in_one_pass) const;
  [[nodiscard]] size_t calls_of_region() const { return calls_of_region_; }
  [[nodiscard]] bool has_loop() const { return has_loop_; }
  [[nodiscard]] uint64_t started_at() const { return started_at_; }
  [[nodiscard]] uint64_t cpu_time_at_start() const { return cpu_time_; }

 private:
  enum Phase : uint32_t { kSettled, kRunning, kInterrupted };
  static constexpr uint32_t kPhaseBits = 3;

  [[nodiscard]] bool is_outside_handlers(uint64_t sp) const;
  [[nodiscard]] bool may_wait_in_region(const Calls& made) const;
  [[nodiscard]] bool has_passed() const;
  static void note_recovery(ReportHandle settled);

  // The phase, and above it a count of starts, since another thread reads the rest unlocked.
  std::atomic<uint32_t> state_ = kSettled;
  const ThreadSlot* thread_ = nullptr;
  uint32_t thread_number_ = 0;
  uint64_t started_at_ = 0;
  uint64_t cpu_time_ = 0;
  uint64_t events_ = 0;
  uint64_t point_sp_ = 0;
  uint64_t site_sp_ = 0;
  size_t calls_of_region_ = 0;
  bool has_loop_ = false;
  bool allocates_ = false;
  uint64_t lock_site_ = 0;
  uint64_t held_lock_ = 0;
  decltype(recovery::Region::call_sites) call_sites_;
  recovery::CodeSet code_;
};

// Settles the retries of all threads that have got past their failures. Returns whether that of
// another thread is still under way. `own_position` is where the calling thread ends the process.
bool settle_retries(const format::Registers& own_position = {});

}  // namespace ptmon::collector
