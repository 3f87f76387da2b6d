// The dumps of failures that the process may outlive. A Report holds a copy of such a failure until
// its outcome is known. Signal-safe.
//
// A failing thread writes a provisional dump before its first retry. That is a failed dump whose
// outcome is `unfinished`, so it is right however the process ends, even by SIGKILL or exec. Once
// the outcome is known, the helper replaces it, from the thread's copy of its stack. By then a
// watchpoint may have seen the late write.
#pragma once

#include <atomic>

#include "collector/dump/dump_writer.h"
#include "collector/rollback/failure.h"
#include "collector/state/thread_table.h"
#include "common/os/syscall.h"
#include "common/os/text.h"
#include "recovery/bounded.h"
#include "recovery/refusal.h"

namespace ptmon::collector {

struct Report {
  enum Stage : uint32_t {
    kFree,
    kFilling,
    kWaiting,
    kResumed,
    kSettled,  // the outcome is known, and the thread goes on
    kWriting,
    kAbandoned,  // the failure takes its course
    kReplaced,   // the dump that ends the process stands for it
  };

  // After this long without evidence either way, a retry keeps nothing else waiting.
  static constexpr uint64_t kLongestRetry = 10 * os::kSecond;

  // The stage, and above it a serial number, since a thread may hold on to a report that has been
  // written and used again.
  std::atomic<uint32_t> state;
  std::atomic<uint32_t> is_writing_provisional;
  std::atomic<uint64_t> updated_at;
  uint64_t site;
  bool is_allowed;  // otherwise it is beyond the DumpAllowance, and a recovery leaves no dump
  os::Path provisional;
  os::Path final_path;
  os::Path held_back;  // the hidden dump of a lock cycle, for when its thread has got past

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

// One use of a report, or none.
struct ReportHandle {
  Report* report = nullptr;
  uint32_t serial = 0;

  explicit operator bool() const { return report != nullptr; }
  Report* operator->() const { return report; }
  // NOLINTNEXTLINE(modernize-use-nodiscard): a report that has moved on needs nothing more
  bool advance(Report::Stage from, Report::Stage to) const {
    return report != nullptr && report->advance(serial, from, to);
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

// A report in stage kFilling with the thread's state, or none if the allowance is used up.
ReportHandle open_report(const Failure& failure, const ThreadSlot& thread, uint64_t site);
// Opens a report beyond the allowance, for a provisional dump alone. These take at most a twentieth
// of the time, and there is none while another report stands for the site.
ReportHandle open_spare_report(const Failure& failure, const ThreadSlot& thread, uint64_t site);

// For the failing thread. It moves the report from kFilling to kWaiting.
void write_provisional_dump(ReportHandle report);

// For the helper, while the cycle stands and its thread waits. A cycle cannot be dumped afterwards,
// so this also writes the dump that would replace the provisional one, under a hidden name.
void write_dumps_of_cycle(ReportHandle report, DumpRequest request);

// Moves it from kFilling to kAbandoned. The provisional dump stays until another stands for it.
void abandon_report(ReportHandle report);

// The locations that waiting threads hope to see written.
recovery::Bounded<format::AwaitedRead, 2> awaited_reads();

// Settles retries first. Returns whether any report or retry is left.
bool write_due_reports();
bool has_open_reports();

// Before and after the dump that ends the process. That dump stands for the failures that have just
// taken their course, and for the other threads that are retrying the same faulting instruction.
void write_reports_at_end(const DumpRequest& last);
void remove_replaced_dumps();

}  // namespace ptmon::collector
