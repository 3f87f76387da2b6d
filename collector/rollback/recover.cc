#include "collector/rollback/recover.h"

#include "collector/dump/past_frees.h"
#include "collector/dump/positions.h"
#include "collector/dump/status_records.h"
#include "collector/host/announce.h"
#include "collector/host/process.h"
#include "collector/rollback/reports.h"
#include "collector/rollback/retry.h"
#include "collector/rollback/workspace.h"
#include "collector/sandbox/parts.h"
#include "collector/state/trace_log.h"

namespace ptmon::collector {
namespace {

using format::Outcome;
using recovery::Refusal;
using recovery::SiteKind;

// How often a waiting thread looks at the locations that fed its failure.
constexpr uint64_t kLookInterval = 100 * os::kMicrosecond;

// Ample for a thread that has been resumed to fail again, and for a failure to end the process.
constexpr uint64_t kGraceTime = 100 * os::kMillisecond;

// A check that is simply false must not cost its whole time limit at each call.
constexpr uint64_t kCheckCooldown = 10 * os::kSecond;
struct CheckCooldown {
  std::atomic<uint64_t> site = 0;
  std::atomic<uint64_t> until = 0;
};
constinit std::array<CheckCooldown, 64> cooldowns{};

// Returns the site's own entry, or else the one whose cooldown ends first.
CheckCooldown& cooldown_of(uint64_t site) {
  return *std::min_element(cooldowns.begin(), cooldowns.end(), [&](const auto& a, const auto& b) {
    return std::pair(a.site != site, a.until.load()) < std::pair(b.site != site, b.until.load());
  });
}

uint64_t time_limit() { return process.options.recover_ms * os::kMillisecond; }

void announce_failure(const Failure& failure, uint64_t site, std::string_view outcome,
                      std::string_view detail = "") {
  os::Text<600> line;
  line << "ptmon: " << failure.name() << " in thread " << failure.ending.failing_thread
       << " of process " << this_run.pid;
  if (const auto place = loaded_code().module_offset_of(site)) {
    line << " at " << os::file_name(place->path.empty() ? process.executable.view() : place->path)
         << "+" << os::Hex{place->offset};
  }
  announce((line << ": " << outcome << detail << ".\n").view());
}

format::Recovery record_of(const Incident& incident, Outcome outcome) {
  format::Recovery record{.culprit = incident.verdict.culprit, .outcome = outcome};
  if (outcome == Outcome::kRefused) return record;
  record.point = incident.region.point;
  record.waited = os::now() - incident.policy.started_at();
  record.first_search = incident.first_search_time;
  record.attempts = incident.policy.attempts();
  for (const HeldResource& resource : incident.held) {
    ++(resource.role == recovery::Role::kLocks ? record.locks_released : record.blocks_freed);
  }
  return record;
}

// Brings the incident's report up to date and leaves it in stage kFilling. False if there is none,
// or if it has been written meanwhile.
bool update_report(Incident& incident, Outcome outcome) {
  const ReportHandle report = incident.retry.report;
  const auto take_from = [&](Report::Stage from) { return report.advance(from, Report::kFilling); };
  if (!take_from(Report::kFilling) && !take_from(Report::kWaiting) && !take_from(Report::kResumed))
    return false;
  const uint64_t events = report->recovery.events_at_failure;
  report->recovery = record_of(incident, outcome);
  report->recovery.events_at_failure = events;
  report->recovery.is_dumped_later = 1;
  if (outcome != Outcome::kRecovered) report->refusal = incident.verdict.refusal;
  report->updated_at = os::now();
  return true;
}

// While the thread is retried, the report holds what a recovery would show.
void move_report(Incident& incident, Report::Stage to, Outcome outcome = Outcome::kRecovered) {
  if (update_report(incident, outcome)) incident.retry.report.advance(Report::kFilling, to);
}

void add_awaited_reads(Incident& incident) {
  for (const recovery::Read& read : incident.region.reads) {
    if (!read.is_in_slice || read.size == 0) continue;
    const auto address = incident.evaluate(incident.region, read.address);
    if (address && incident.load(*address, read.size) && !incident.is_constant(*address)) {
      incident.retry.report->reads.add({read.instruction, *address, read.size});
    }
  }
}

void close_incident(Incident& incident) {
  incident.is_open = false;
  incident.retry.report = {};
}

void close_as_failed(Incident& incident, Outcome outcome) {
  if (update_report(incident, outcome)) abandon_report(incident.retry.report);
  close_incident(incident);
}

// Another thread may have settled the retry, and from here on none can.
void interrupt_retry(Incident& incident) {
  if (incident.is_open && !incident.retry.interrupt()) close_incident(incident);
}

// Whether a thread whose retry has not been settled had got past the failure before this one.
bool has_made_progress(Incident& incident, const Failure& failure) {
  const uint64_t time = failure.ending.signalled_at;
  const RetryEvidence evidence = incident.evidence(time);
  if (RetryPolicy::proves_progress(evidence)) {
    incident.policy.forget_sites();
    return true;
  }
  if (incident.retry.is_left_for(incident.failed_at, failure.registers.sp()) &&
      incident.policy.is_new_site(incident.failed_at)) {
    return true;
  }
  // A thread in a cycle has spent the time since its resumption waiting for the helper to find it.
  if (failure.kind == SiteKind::kLock) {
    incident.policy.exclude(evidence.wall_time);
  } else {
    incident.policy.refund_if_likely_progress(evidence, time);
  }
  return false;
}

// Gives back what the region took, and leaves a dump in case the process ends during the retry.
void begin_waiting(Incident& incident, const Failure& failure, uint64_t site) {
  const bool is_new = !std::exchange(incident.is_open, true);
  ReportHandle& report = incident.retry.report;
  const bool had_report = static_cast<bool>(report);
  if (is_new) find_host_handlers();
  if (is_new) report = open_report(failure, *incident.thread, site);
  if (!report) report = open_spare_report(failure, *incident.thread, site);
  const bool has_new_report = report && !had_report;
  if (has_new_report) add_awaited_reads(incident);
  move_report(incident, has_new_report ? Report::kFilling : Report::kWaiting);
  release_held_resources(incident);
  if (has_new_report) {
    const uint64_t began_at = os::now();
    write_provisional_dump(report);
    incident.policy.exclude(os::now() - began_at);
  }
  if (is_new) announce_failure(failure, site, "rolled back to try again");
}

// Returns false if the time has run out while the retry would use freed memory.
bool wait_for_change(Incident& incident) {
  const bool is_first = incident.policy.attempts() == 0;
  const uint64_t pause = incident.policy.next_pause(incident.sees_inputs());
  const uint64_t deadline = std::max(incident.policy.deadline(time_limit()), os::now());
  const uint64_t end = std::min(os::now() + pause, deadline);
  uint64_t inputs = 0;
  do {
    os::sleep_for(std::min(pause, kLookInterval));
    inputs = incident.digest_inputs();
  } while (!is_first && inputs == incident.inputs_at_resumption && os::now() < end);
  // A pointer may dangle only for a moment, between a free and the store of its successor.
  while (!incident.may_resume()) {
    if (os::now() >= deadline) return false;
    os::sleep_for(4 * kLookInterval);
  }
  incident.has_failed_inputs =
      !is_first && incident.sees_inputs() && inputs == incident.inputs_at_resumption;
  incident.inputs_at_resumption = inputs;
  return true;
}

RecoveryResult give_up(Incident& incident, const Failure& failure, uint64_t site,
                       RecoveryResult result) {
  const bool had_begun = incident.is_open;
  const bool goes_on =
      failure.ending.cause == format::Cause::kCheck && result == RecoveryResult::kFails;
  const Outcome outcome = had_begun ? Outcome::kGaveUp : Outcome::kRefused;
  if (incident.verdict.accepts()) incident.verdict.refusal = Refusal::kOutOfTime;
  const std::string_view reason = text_of(incident.verdict.refusal).reason;
  if (had_begun || goes_on) announce_failure(failure, site, "not recovered, since ", reason);
  if (goes_on && !had_begun) incident.retry.report = open_report(failure, *incident.thread, site);
  // Any other failure ends the process, and the last dump describes it.
  if (goes_on) move_report(incident, Report::kSettled, outcome);
  close_as_failed(incident, outcome);
  incident.last = {record_of(incident, outcome), reason, goes_on ? 0 : os::now()};
  ++run_counters.unrecovered;
  return result;
}

void stop_traces(const Failure& failure) {
  format::Registers traced = failure.registers;
  if (failure.trap != 0) {
    traced.set(format::kRip, failure.trap);
    traced.set(format::kRsp, traced.sp() - sizeof(uint64_t));
  }
  trace_log.stop(kStopForFailure, &traced);
}

// An earlier failure whose dump is still to be written keeps its copy.
void preserve_frees_for_dump() {
  if (!has_open_reports()) preserve_past_frees();
}

RecoveryResult retry(Failure& failure) {
  const bool is_check = failure.ending.cause == format::Cause::kCheck;
  const uint64_t time = failure.ending.signalled_at = os::now();
  failure.ending.failing_thread = current_thread->number;
  failure.ending.verdict = format::Verdict::kFailed;
  const uint64_t caller = failure.kind == SiteKind::kAssertion
                              ? *reinterpret_cast<const uint64_t*>(failure.registers.sp())
                              : failure.registers.pc();
  CheckCooldown& cooldown = cooldown_of(caller);
  if (is_check && cooldown.site == caller && time < cooldown.until) {
    ++run_counters.unrecovered;
    return RecoveryResult::kFails;
  }
  interrupt_retry(*current_thread->incident);
  stop_traces(failure);

  // The search for a region takes a while, so a thread that is not retrying does this before it.
  const bool was_open = current_thread->incident->is_open;
  if (!was_open) preserve_frees_for_dump();
  Incident* incident = begin_attempt(failure);
  if (was_open && !incident->is_open) preserve_frees_for_dump();
  if (!process.options.recovers()) incident->verdict = {Refusal::kSwitchedOff, 0};
  const uint64_t site = incident->verdict.accepts() ? incident->region.site : caller;
  if (!incident->verdict.accepts() || incident->policy.has_run_out(time, time_limit())) {
    if (is_check) {
      cooldown.site = caller;
      cooldown.until = time + kCheckCooldown;
    }
    return give_up(*incident, failure, site, RecoveryResult::kFails);
  }

  begin_waiting(*incident, failure, site);
  ++run_counters.recovering;
  const bool may_resume = wait_for_change(*incident);
  --run_counters.recovering;
  if (!may_resume) {
    return give_up(*incident, failure, site,
                   incident->held.empty() ? RecoveryResult::kFails : RecoveryResult::kMustEnd);
  }
  resume(*incident, failure);
  return RecoveryResult::kResumes;
}

}  // namespace

std::string_view Failure::name() const {
  if (ending.cause == format::Cause::kLockCycle) return "deadlock";
  if (ending.cause == format::Cause::kCheck) return "failed PTMON_CHECK";
  if (ending.cause == format::Cause::kAssertion) return "failed assertion";
  return ending.signal == SIGFPE ? "SIGFPE" : ending.signal == SIGBUS ? "SIGBUS" : "SIGSEGV";
}

Incident* begin_attempt(const Failure& failure) {
  Incident* incident = Incident::of(*current_thread);
  if (incident == nullptr) return nullptr;
  interrupt_retry(*incident);
  incident->examine(failure);
  if (!incident->is_open) {
    incident->policy.forget_sites();
  } else if (has_made_progress(*incident, failure)) {
    incident->retry.settle_after_interrupt();
    close_incident(*incident);
  }
  if (!incident->is_open) {
    incident->policy.is_new_site(incident->failed_at);
    incident->policy.start(failure.ending.signalled_at);
    incident->first_search_time = incident->search_time;
  }
  return incident;
}

LastRecovery decide_on_deadlock(Incident& incident, const Failure& failure) {
  if (incident.verdict.accepts() && incident.policy.has_run_out(os::now(), time_limit())) {
    incident.verdict.refusal = Refusal::kOutOfTime;
  }
  if (!incident.verdict.accepts()) {
    close_as_failed(incident, Outcome::kRefused);
    return {record_of(incident, Outcome::kRefused), text_of(incident.verdict.refusal).reason};
  }
  incident.policy.next_pause(false);
  LastRecovery answer{record_of(incident, Outcome::kRecovered), ""};
  if (!incident.is_open) {
    answer.report = incident.retry.report =
        open_report(failure, *incident.thread, incident.thread->call.waiting_site);
  }
  move_report(incident, Report::kWaiting);
  return answer;
}

void release_held_resources(Incident& incident) {
  for (size_t i = incident.held.size(); i-- > 0;) compensate(incident.held[i]);
}

void resume(Incident& incident, Failure& failure) {
  if (failure.kind == SiteKind::kLock && !std::exchange(incident.is_open, true)) {
    announce_failure(failure, incident.region.site, "rolled back to release its locks");
  }
  for (const recovery::Rollback::Store& store : incident.rollback.stores) {
    std::memcpy(reinterpret_cast<void*>(store.address), &store.value, store.size);
  }
  failure.registers = incident.rollback.registers;
  // The failure may have been inside a lock's hook.
  incident.thread->call.waiting = 0;
  move_report(incident, Report::kResumed);
  incident.start_retry(failure);
}

RecoveryResult recover(Failure& failure) {
  if (!sandbox::can_run(sandbox::Part::kRecovery)) return RecoveryResult::kFails;
  const bool is_wanted =
      process.options.recovers() || failure.ending.cause == format::Cause::kCheck;
  Incident* incident = is_wanted && current_thread != nullptr && this_run.leaves_dumps()
                           ? Incident::of(*current_thread)
                           : nullptr;
  RecoveryResult result = RecoveryResult::kFails;
  if (incident == nullptr) return result;
  current_thread->rollback.undecided_until = format::kForever;
  run_on_stack(incident->stack.end(), [&] { result = retry(failure); });
  // The thread may be about to fail again, or to end the process.
  const bool has_hope = result == RecoveryResult::kResumes
                            ? !incident->has_failed_inputs
                            : failure.ending.cause == format::Cause::kCheck;
  current_thread->rollback.undecided_until =
      os::now() + (has_hope ? os::kMillisecond : 2 * kGraceTime);
  return result;
}

RecoveryResult recover_from_signal(const siginfo_t& info, ucontext_t& context) {
  const auto address = reinterpret_cast<uint64_t>(info.si_addr);
  Failure failure{.registers = registers_of(context),
                  .ending = {.fault_address = address,
                             .signal = info.si_signo,
                             .signal_code = info.si_code,
                             .cause = format::Cause::kSignal}};
  // A stack overflow is no race, and neither is a broken memory chip.
  const bool is_on_the_stack = address - failure.registers.sp() + 0x10000 < 0x20000;
  const bool is_fault =
      (info.si_signo == SIGSEGV && info.si_code > 0 && !is_on_the_stack) ||
      (info.si_signo == SIGBUS && (info.si_code == BUS_ADRERR || info.si_code == SI_KERNEL)) ||
      (info.si_signo == SIGFPE && info.si_code == FPE_INTDIV);
  if (!is_fault) return RecoveryResult::kFails;
  if (info.si_signo == SIGSEGV && address == failure.registers.pc())
    failure.kind = SiteKind::kBadTarget;
  const RecoveryResult result = recover(failure);
  if (result == RecoveryResult::kResumes) set_registers(context, failure.registers);
  return result;
}

void wait_for_retries() {
  const uint64_t end = os::now() + std::min(time_limit() + kGraceTime, 2 * os::kSecond);
  for (bool is_any_undecided = true; is_any_undecided && os::now() < end;) {
    is_any_undecided = settle_retries();
    threads.for_each([&](const ThreadSlot& thread) {
      is_any_undecided |= &thread != current_thread && thread.is_running() &&
                          os::now() < thread.rollback.undecided_until;
    });
    if (is_any_undecided) os::sleep_for(4 * kLookInterval);
  }
}

std::optional<LastRecovery> take_last_recovery() {
  Incident* incident = current_thread != nullptr ? current_thread->incident : nullptr;
  if (incident == nullptr || incident->thread_number != current_thread->number ||
      incident->run_id != this_run.id)
    return std::nullopt;
  // A handler of the host's may have let the thread live on.
  if (std::exchange(incident->last.time, 0) + os::kSecond < os::now()) return std::nullopt;
  return LastRecovery{incident->last.record, incident->last.reason};
}

}  // namespace ptmon::collector
