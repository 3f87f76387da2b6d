// The dumps of failures that the process outlives. The failing thread only copies its stack, so
// that no file stands between the late write and its resumption. The helper writes the dump once
// the outcome is known, and by then a watchpoint may have seen that write. Signal-safe.
#pragma once

#include <atomic>

#include "collector/recover/failure.h"
#include "collector/state/thread_table.h"
#include "common/os/syscall.h"
#include "common/os/text.h"
#include "recovery/bounded.h"
#include "recovery/refusal.h"

namespace ptmon::collector {

struct Report {
  enum Stage : uint32_t { kFree, kFilling, kWaiting, kResumed, kSettled, kWriting };

  // The stage, and above it a serial number, since a thread may hold on to a report that has been
  // written and used again.
  std::atomic<uint32_t> state;
  std::atomic<uint64_t> quiet_at;
  std::atomic<uint64_t> resumed_at;
  const ThreadSlot* thread;
  std::atomic<bool> takes_locks;

  format::Process ending;
  format::Recovery recovery;
  recovery::Refusal refusal;
  format::Registers position;
  recovery::Bounded<format::AwaitedRead, 4> reads;
  os::Text<512> message;
  uint64_t stack_address;
  size_t stack_size;
  std::array<std::byte, 32UL * 1024> stack;

  [[nodiscard]] uint32_t serial() const { return state >> 3; }
  [[nodiscard]] Stage stage() const { return static_cast<Stage>(state & 7); }
  bool advance(uint32_t serial, Stage from, Stage to) {
    uint32_t expected = serial << 3 | from;
    return state.compare_exchange_strong(expected, serial << 3 | to);
  }
};

// A site gets a dump the first time, and after that all sites share a few a minute.
class DumpAllowance {
 public:
  bool take(uint64_t site, uint64_t time);

 private:
  std::array<std::atomic<uint64_t>, 32> sites_{};
  std::atomic<uint64_t> paid_until_ = 0;
};
inline constinit DumpAllowance dump_allowance;

// A report in stage kFilling with the thread's state, or null if none is due.
Report* open_report(const Failure& failure, const ThreadSlot& thread, uint64_t site);

// The locations that waiting threads hope to see written.
recovery::Bounded<format::AwaitedRead, 2> awaited_reads();

// Returns whether any is left.
bool write_due_reports();
bool has_open_reports();

// `crash_site` is the faulting instruction if the process ends by one, whose dump stands for the
// other threads that wait there.
void write_reports_at_end(uint64_t crash_site);

void reset_reports_after_fork();

}  // namespace ptmon::collector
