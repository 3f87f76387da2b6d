#include "collector/recover/reports.h"

#include "collector/dump/dump_writer.h"
#include "collector/state/self_memory.h"

namespace ptmon::collector {
namespace {

constexpr size_t kMostReports = 8;
constexpr uint64_t kDumpInterval = 60 * os::kSecond;
constexpr uint64_t kDumpBurst = 3;
constexpr uint64_t kRedZone = 128;
constexpr uint64_t kLongestBlock = 10 * os::kSecond;
constexpr uint64_t kLastChance = 20 * os::kMillisecond;

constinit std::atomic<Report*> pool = nullptr;

std::span<Report> reports() {
  Report* first = pool;
  return {first, first != nullptr ? kMostReports : 0};
}

Report* claim_report() {
  if (pool == nullptr) {
    auto* mapped = reinterpret_cast<Report*>(os::map_pages(kMostReports * sizeof(Report)));
    Report* none = nullptr;
    if (!pool.compare_exchange_strong(none, mapped)) {
      os::sys(SYS_munmap, mapped, kMostReports * sizeof(Report));
    }
  }
  for (Report& report : reports()) {
    uint32_t state = report.serial() << 3 | Report::kFree;
    if (report.state.compare_exchange_strong(state, state + 8 + Report::kFilling)) return &report;
  }
  return nullptr;
}

bool may_be_blocked_in_region(const Report& report) {
  const format::SyncOp op = format::SyncEvent{0, 0, report.thread->waiting, 0}.op();
  return report.takes_locks && op >= format::SyncOp::kMutexLock &&
         op <= format::SyncOp::kSpinLock && os::now() < report.resumed_at + kLongestBlock;
}

void write_if_in(Report& report, Report::Stage stage) {
  const uint32_t serial = report.serial();
  if (!report.advance(serial, stage, Report::kWriting)) return;
  if (stage == Report::kWaiting) report.recovery.outcome = format::Outcome::kUnfinished;
  const PastFailure past{.thread = report.ending.failing_thread,
                         .position = report.position,
                         .stack_address = report.stack_address,
                         .stack = std::span(report.stack).first(report.stack_size),
                         .reads = report.reads,
                         .message = report.message.view()};
  const bool has_reason = report.refusal != recovery::Refusal::kNone;
  write_dump({.ending = report.ending,
              .own_position = {},
              .recovery = &report.recovery,
              .recovery_reason = has_reason ? text_of(report.refusal).reason : "",
              .past = &past});
  report.advance(serial, Report::kWriting, Report::kFree);
  os::wake_all(report.state);
}

}  // namespace

bool DumpAllowance::take(uint64_t site, uint64_t time) {
  for (std::atomic<uint64_t>& known : sites_) {
    uint64_t seen = 0;
    if (known.compare_exchange_strong(seen, site)) return true;
    if (seen == site) break;
  }
  uint64_t paid = paid_until_;
  return paid <= time + (kDumpBurst - 1) * kDumpInterval &&
         paid_until_.compare_exchange_strong(paid, std::max(paid, time) + kDumpInterval);
}

Report* open_report(const Failure& failure, const ThreadSlot& thread, uint64_t site) {
  Report* report = claim_report();
  if (report == nullptr) return nullptr;
  if (!dump_allowance.take(site, failure.ending.signalled_at)) {
    report->advance(report->serial(), Report::kFilling, Report::kFree);
    return nullptr;
  }
  report->thread = &thread;
  report->ending = failure.ending;
  report->recovery = {.events_at_failure = thread.ring.count(), .is_dumped_later = 1};
  report->refusal = recovery::Refusal::kNone;
  report->position = failure.registers;
  report->reads.clear();
  report->message.clear();
  if (failure.message != 0) {
    const std::span<char> room(reinterpret_cast<char*>(report->stack.data()), 400);
    report->message << "Assertion `" << read_string(failure.message, room) << "' failed.";
  }
  const uint64_t sp = failure.registers.sp();
  report->stack_address = sp - kRedZone;
  const size_t size = thread.is_on_stack(sp) ? thread.stack_anchor + 2 * kRedZone - sp : SIZE_MAX;
  report->stack_size = read_memory(
      report->stack_address, std::span(report->stack).first(std::min(size, report->stack.size())));
  return report;
}

recovery::Bounded<format::AwaitedRead, 2> awaited_reads() {
  recovery::Bounded<format::AwaitedRead, 2> awaited;
  for (const Report& report : reports()) {
    if (report.stage() != Report::kWaiting && report.stage() != Report::kResumed) continue;
    for (const format::AwaitedRead& read : report.reads) {
      const auto is_same = [&](const format::AwaitedRead& known) {
        return known.address == read.address;
      };
      if (std::none_of(awaited.begin(), awaited.end(), is_same)) awaited.add(read);
    }
  }
  return awaited;
}

bool has_open_reports() {
  const auto all = reports();
  return std::any_of(all.begin(), all.end(),
                     [](const Report& report) { return report.stage() != Report::kFree; });
}

bool write_due_reports() {
  for (Report& report : reports()) {
    if (report.stage() == Report::kResumed && may_be_blocked_in_region(report)) {
      report.quiet_at = std::max<uint64_t>(report.quiet_at, os::now() + kLastChance);
    }
    if (os::now() >= report.quiet_at) write_if_in(report, Report::kResumed);
    write_if_in(report, Report::kSettled);
  }
  return has_open_reports();
}

void write_reports_at_end(uint64_t crash_site) {
  for (Report& report : reports()) {
    // A thread that was resumed a moment ago may be about to fail again.
    while ((report.stage() == Report::kResumed || report.stage() == Report::kFilling) &&
           report.thread != current_thread && report.thread != nullptr &&
           report.thread->is_running() && os::now() < report.resumed_at + kLastChance) {
      os::sleep_for(100 * os::kMicrosecond);
    }
    if (report.position.pc() != crash_site) write_if_in(report, Report::kWaiting);
    write_if_in(report, Report::kResumed);
    write_if_in(report, Report::kSettled);
    os::wait_until(report.state, 2 * os::kSecond,
                   [](uint32_t state) { return (state & 7) != Report::kWriting; });
  }
}

void reset_reports_after_fork() {
  pool = nullptr;
  new (&dump_allowance) DumpAllowance;
}

}  // namespace ptmon::collector
