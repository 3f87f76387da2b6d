#include "collector/rollback/reports.h"

#include <fcntl.h>

#include "collector/dump/dump_writer.h"
#include "collector/dump/jail_file.h"
#include "collector/dump/status_records.h"
#include "collector/host/helper_link.h"
#include "collector/host/per_run.h"
#include "collector/host/self_memory.h"
#include "collector/rollback/retry.h"

namespace ptmon::collector {
namespace {

using format::Outcome;

constexpr size_t kMostReports = 8;
constexpr uint64_t kDumpInterval = 60 * os::kSecond;
constexpr uint64_t kDumpBurst = 3;
constexpr uint64_t kLastChance = 20 * os::kMillisecond;
constexpr uint64_t kLongestWrite = 2 * os::kSecond;
constexpr uint64_t kRestPerSpareDump = 19;

// A failure that takes its course ends the process within this time, or not at all.
constexpr uint64_t kLongestCourse = 2 * os::kSecond;

PTMON_PER_RUN std::atomic<Report*> pool = nullptr;
PTMON_PER_RUN std::atomic<uint64_t> next_spare_report_at = 0;
PTMON_PER_RUN DumpAllowance dump_allowance;

std::span<Report> reports() {
  Report* first = pool;
  return {first, first != nullptr ? kMostReports : 0};
}

// A report that is not open has written its provisional dump, if any, and may be used again.
bool is_open(const Report& report) {
  const Report::Stage stage = report.stage();
  if (stage == Report::kResumed) return os::now() < report.updated_at + Report::kLongestRetry;
  return stage != Report::kFree && stage < Report::kAbandoned;
}

bool is_taking_its_course(const Report& report) {
  return report.stage() == Report::kAbandoned && os::now() < report.updated_at + kLongestCourse;
}

ReportHandle claim_report() {
  if (pool == nullptr) {
    auto* mapped = reinterpret_cast<Report*>(os::map_pages(kMostReports * sizeof(Report)));
    Report* none = nullptr;
    if (!pool.compare_exchange_strong(none, mapped)) {
      os::sys(SYS_munmap, mapped, kMostReports * sizeof(Report));
    }
  }
  for (const bool takes_only_free : {true, false}) {
    for (Report& report : reports()) {
      uint32_t state = report.state;
      if (takes_only_free ? (state & 7) != Report::kFree : is_open(report)) continue;
      const uint32_t serial = (state >> 3) + 1;
      if (report.state.compare_exchange_strong(state, serial << 3 | Report::kFilling))
        return {&report, report.serial()};
    }
  }
  return {};
}

void fill(Report& report, const Failure& failure, const ThreadSlot& thread, uint64_t site) {
  report.site = site;
  report.provisional.clear();
  report.held_back.clear();
  report.ending = failure.ending;
  report.recovery = {.events_at_failure = thread.ring.count(), .is_dumped_later = 1};
  report.refusal = recovery::Refusal::kNone;
  report.position = failure.registers;
  report.reads.clear();
  report.message.clear();
  if (failure.message != 0) {
    const std::span<char> room(reinterpret_cast<char*>(report.stack.data()), 400);
    report.message << "Assertion `" << read_string(failure.message, room) << "' failed.";
  }
  const uint64_t sp = failure.registers.sp();
  report.stack_address = sp - kRedZoneBytes;
  const size_t size =
      thread.is_on_stack(sp) ? thread.stack_anchor + 2 * kRedZoneBytes - sp : SIZE_MAX;
  report.stack_size = read_memory(
      report.stack_address, std::span(report.stack).first(std::min(size, report.stack.size())));
}

void remove_dump(os::Path& path) {
  if (!path.empty()) os::sys(SYS_unlinkat, AT_FDCWD, path.c_str(), 0);
  path.clear();
}

// `path` stays empty unless it is written.
bool write_to(const DumpRequest& request, os::Path& path, bool is_final = false) {
  const bool is_written = (is_final ? deliver_dump : write_dump_with_help)(request, path) == 0;
  if (!is_written) path.clear();
  return is_written;
}

bool write_from_copy(Report& report, Outcome outcome, bool is_final) {
  format::Recovery record = report.recovery;
  record.outcome = outcome;
  const PastFailure past{.thread = report.ending.failing_thread,
                         .position = report.position,
                         .stack_address = report.stack_address,
                         .stack = std::span(report.stack).first(report.stack_size),
                         .reads = report.reads,
                         .message = report.message.view()};
  const bool has_reason = report.refusal != recovery::Refusal::kNone;
  return write_to({.ending = report.ending,
                   .own_position = {},
                   .recovery = &record,
                   .recovery_reason = has_reason ? text_of(report.refusal).reason : "",
                   .past = &past},
                  is_final ? report.final_path : report.provisional, is_final);
}

// A held-back dump is named as one that is still being written. `spare` is overwritten.
bool set_hidden(const os::Path& dump, bool is_hidden, std::span<std::byte> spare) {
  const std::string_view name = os::file_name(dump.view());
  os::Path& hidden = *new (spare.data()) os::Path;
  hidden << std::string_view(dump.view().data(), dump.view().size() - name.size()) << "." << name
         << ".part";
  return os::sys(SYS_renameat, AT_FDCWD, (is_hidden ? dump : hidden).c_str(), AT_FDCWD,
                 (is_hidden ? hidden : dump).c_str()) == 0;
}

// The dumps of a cycle need no copy of the stack, which leaves that room to spare.
bool reveal_held_back(Report& report) {
  return !report.held_back.empty() && set_hidden(report.held_back, false, report.stack);
}

void drop_held_back(Report& report) {
  if (reveal_held_back(report)) remove_dump(report.held_back);
}

// Returns whether the provisional dump has become needless.
bool write_final_dump(Report& report, Report::Stage stage) {
  const bool is_settled = stage == Report::kSettled;
  if (report.ending.cause == format::Cause::kLockCycle) {
    if (!is_settled) drop_held_back(report);
    return is_settled && reveal_held_back(report);
  }
  if (is_settled && !report.is_allowed) {
    // The jail's file cannot be removed, so it is emptied.
    if (jail_file.is_reserved() && report.provisional.view() == jail_file.path()) jail_file.claim();
    return true;
  }
  return write_from_copy(report, is_settled ? report.recovery.outcome : Outcome::kUnfinished, true);
}

void wait_for_provisional_dump(const Report& report) {
  os::wait_until(report.is_writing_provisional, kLongestWrite,
                 [](uint32_t is_writing) { return is_writing == 0; });
}

void note_provisional_written(Report& report) {
  report.is_writing_provisional = 0;
  os::wake_all(report.is_writing_provisional);
}

void write_if_in(Report& report, Report::Stage stage) {
  const uint32_t serial = report.serial();
  if (!report.advance(serial, stage, Report::kWriting)) return;
  wait_for_provisional_dump(report);
  if (write_final_dump(report, stage)) remove_dump(report.provisional);
  report.advance(serial, Report::kWriting, Report::kFree);
  os::wake_all(report.state);
}

void finish_at_end(Report& report, const DumpRequest& last) {
  const bool has_failed = last.ending.verdict == format::Verdict::kFailed;
  const bool has_same_fault =
      last.ending.cause == format::Cause::kSignal && last.own_position.pc() == report.position.pc();
  // Its thread may move it from one stage to the next meanwhile.
  for (const uint64_t end = os::now() + kLongestWrite; os::now() < end;) {
    const Report::Stage stage = report.stage();
    const bool is_retried = stage == Report::kWaiting || stage == Report::kResumed;
    if ((stage == Report::kAbandoned && has_failed && is_taking_its_course(report)) ||
        (is_retried && has_same_fault)) {
      report.advance(report.serial(), stage, Report::kReplaced);
    } else if (is_retried || stage == Report::kSettled) {
      write_if_in(report, stage);
    } else if (stage == Report::kFilling || stage == Report::kWriting) {
      os::sleep_for(100 * os::kMicrosecond);
    } else {
      return wait_for_provisional_dump(report);
    }
  }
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

ReportHandle open_report(const Failure& failure, const ThreadSlot& thread, uint64_t site) {
  const ReportHandle handle = claim_report();
  if (!handle) return {};
  if (!dump_allowance.take(site, failure.ending.signalled_at)) {
    handle.advance(Report::kFilling, Report::kFree);
    return {};
  }
  handle->is_allowed = true;
  fill(*handle.report, failure, thread, site);
  return handle;
}

ReportHandle open_spare_report(const Failure& failure, const ThreadSlot& thread, uint64_t site) {
  const auto all = reports();
  const auto stands_for_site = [&](const Report& report) {
    const bool is_ending = report.stage() == Report::kReplaced || is_taking_its_course(report);
    return report.site == site && report.stage() != Report::kSettled &&
           (is_open(report) || is_ending);
  };
  uint64_t due = next_spare_report_at;
  if (os::now() < due || std::any_of(all.begin(), all.end(), stands_for_site) ||
      !next_spare_report_at.compare_exchange_strong(due, os::now() + kLastChance)) {
    return {};
  }
  const ReportHandle handle = claim_report();
  if (!handle) return {};
  handle->is_allowed = false;
  fill(*handle.report, failure, thread, site);
  return handle;
}

void write_provisional_dump(ReportHandle report) {
  report->is_writing_provisional = 1;
  const bool is_spare = !report->is_allowed;
  const uint64_t began_at = os::now();
  if (report.advance(Report::kFilling, Report::kWaiting)) {
    // The helper arms its watchpoints meanwhile.
    ring_doorbell();
    write_from_copy(*report.report, Outcome::kUnfinished, false);
  }
  if (is_spare) next_spare_report_at = os::now() + kRestPerSpareDump * (os::now() - began_at);
  note_provisional_written(*report.report);
}

void write_dumps_of_cycle(ReportHandle report, DumpRequest request) {
  report->is_writing_provisional = 1;
  format::Recovery record = *request.recovery;
  request.recovery = &record;
  record.outcome = Outcome::kRecovered;
  if (write_to(request, report->held_back) && !set_hidden(report->held_back, true, report->stack))
    remove_dump(report->held_back);
  record.outcome = Outcome::kUnfinished;
  write_to(request, report->provisional);
  note_provisional_written(*report.report);
}

void abandon_report(ReportHandle report) {
  drop_held_back(*report.report);
  report.advance(Report::kFilling, Report::kAbandoned);
}

recovery::Bounded<format::AwaitedRead, 2> awaited_reads() {
  recovery::Bounded<format::AwaitedRead, 2> awaited;
  for (const Report& report : reports()) {
    const bool is_retried =
        report.stage() == Report::kWaiting || report.stage() == Report::kResumed;
    if (!is_retried || !is_open(report) || !report.is_allowed) continue;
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
  return std::any_of(all.begin(), all.end(), is_open);
}

bool write_due_reports() {
  const bool is_retrying = settle_retries() || run_counters.recovering != 0;
  for (Report& report : reports()) write_if_in(report, Report::kSettled);
  return is_retrying || has_open_reports();
}

void write_reports_at_end(const DumpRequest& last) {
  // A thread that was resumed a moment ago may be about to get past, or to fail again.
  for (const uint64_t end = os::now() + kLastChance;
       settle_retries(last.own_position) && os::now() < end;) {
    os::sleep_for(os::kMillisecond);
  }
  for (Report& report : reports()) finish_at_end(report, last);
}

void remove_replaced_dumps() {
  for (Report& report : reports()) {
    if (report.stage() == Report::kReplaced) remove_dump(report.provisional);
  }
}

}  // namespace ptmon::collector
