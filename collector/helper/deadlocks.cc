#include "collector/helper/deadlocks.h"

#include "collector/dump/dump_writer.h"
#include "collector/dump/status_records.h"
#include "collector/helper/perf_sources.h"
#include "collector/host/announce.h"
#include "collector/host/process.h"
#include "collector/rollback/back_out.h"
#include "collector/rollback/reports.h"

namespace ptmon::collector {
namespace {

using format::SyncOp;
using Effort = LockCycles::Effort;
using Cycle = std::vector<ThreadSlot*>;

void publish(const Cycle& cycle) {
  cycle_length = 0;
  for (size_t i = 0; i < cycle.size(); ++i) cycle_members[i] = cycle[i]->number;
  cycle_length = static_cast<uint32_t>(cycle.size());
}

DumpRequest request_for(const ThreadSlot& blamed, const LastRecovery& answer,
                        CaptureMethods methods) {
  return {.ending = {.failing_thread = blamed.number,
                     .verdict = format::Verdict::kFailed,
                     .cause = format::Cause::kLockCycle},
          .own_position = answer.position,
          .methods = methods,
          .recovery = answer.record.outcome != format::Outcome{} ? &answer.record : nullptr,
          .recovery_reason = answer.reason};
}

// Leaves the last refusal in `refusal`.
bool break_cycle(const Cycle& cycle, LastRecovery& refusal) {
  // From a different member each time, so that no thread always loses.
  static size_t turn = 0;
  ++turn;
  for (size_t i = 0; i < cycle.size(); ++i) {
    ThreadSlot& member = *cycle[(turn + i + 1) % cycle.size()];
    const ThreadSlot& waiter = *cycle[(turn + i) % cycle.size()];
    const SyncOp op = member.wait().op();
    // A writer that only keeps readers out holds nothing that it could give back.
    const bool only_queues = op == SyncOp::kWriteLock && waiter.wait().op() == SyncOp::kReadLock &&
                             waiter.wait().detail() == member.wait().detail();
    if (&member == &waiter || op == SyncOp::kJoin || op == SyncOp::kSpinLock ||
        waiter.wait().op() == SyncOp::kJoin || only_queues) {
      continue;
    }
    const BackOutRequest call(member, waiter);
    if (!call.is_accepted()) {
      if (!call.answer().reason.empty()) refusal = call.answer();
      continue;
    }
    if (call.answer().report) {
      publish(cycle);
      write_dumps_of_cycle(call.answer().report, request_for(member, call.answer(), {}));
      cycle_length = 0;
    }
    return true;
  }
  return false;
}

void report(const Cycle& cycle, const LastRecovery& refusal, bool may_use_timers) {
  publish(cycle);
  os::Path path;
  const int error = write_dump(
      request_for(*cycle[0], refusal, {.timers = may_use_timers, .signals = true}), path);
  os::Message line;
  line << "ptmon: deadlock in process " << this_run.pid << "; ";
  if (error == 0) {
    line << "see `pt-localize " << path.view() << "`\n";
  } else {
    line << "cannot write a dump to " << path.view() << ": " << os::error_text(error) << "\n";
  }
  announce(line.view());
}

}  // namespace

Cycle Deadlocks::poll_within_budget(const PerfSources& sources) {
  const uint64_t time = os::now();
  budget_.refill(time, sources.host_cpu());
  if (budget_.is_empty()) return {};
  const uint64_t cpu_before = os::read_clock(CLOCK_THREAD_CPUTIME_ID);
  Cycle cycle = cycles_.poll(time, budget_.is_nearly_full() ? Effort::kUsual : Effort::kLeast);
  // A failure is no cost of monitoring.
  if (cycle.empty()) budget_.consume(os::read_clock(CLOCK_THREAD_CPUTIME_ID) - cpu_before);
  return cycle;
}

bool Deadlocks::tick(PerfSources& sources) {
  const Cycle cycle = poll_within_budget(sources);
  if (cycle.empty()) return false;
  LastRecovery refusal;
  if (breaks_deadlocks && break_cycle(cycle, refusal)) return true;
  cycles_.set_aside(cycle);
  ++run_counters.unrecovered;
  report(cycle, refusal, sources.may_use_timers());
  return true;
}

void Deadlocks::note_for_dump() {
  Cycle cycle = cycles_.poll(os::now(), Effort::kEveryWait);
  if (cycle.empty() && cycles_.has_suspects()) {
    os::sleep_for(LockCycles::kLeastWait);
    cycle = cycles_.poll(os::now(), Effort::kEveryWait);
  }
  if (cycle.empty()) return;
  publish(cycle);
  if (!breaks_deadlocks) cycles_.set_aside(cycle);
}

}  // namespace ptmon::collector
