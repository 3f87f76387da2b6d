#include "collector/helper/deadlocks.h"

#include "collector/dump/dump_writer.h"
#include "collector/rollback/back_out.h"
#include "collector/rollback/reports.h"
#include "collector/state/announce.h"
#include "collector/state/process.h"
#include "collector/watch/engine.h"

namespace ptmon::collector {
namespace {

using format::SyncOp;
using Effort = LockCycles::Effort;
using Cycle = std::vector<ThreadSlot*>;

format::SyncEvent wait_of(const ThreadSlot& thread) { return {0, 0, thread.waiting, 0}; }

void publish(const Cycle& cycle) {
  process.cycle_length = 0;
  for (size_t i = 0; i < cycle.size(); ++i) process.cycle[i] = cycle[i]->number;
  process.cycle_length = static_cast<uint32_t>(cycle.size());
}

DumpRequest request_for(const ThreadSlot& blamed, const LastRecovery& answer, Means means) {
  return {.ending = {.failing_thread = blamed.number,
                     .verdict = format::Verdict::kFailed,
                     .cause = format::Cause::kLockCycle},
          .own_position = answer.position,
          .means = means,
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
    const SyncOp op = wait_of(member).op();
    // A writer that only keeps readers out holds nothing that it could give back.
    const bool only_queues = op == SyncOp::kWriteLock &&
                             wait_of(waiter).op() == SyncOp::kReadLock &&
                             wait_of(waiter).detail() == wait_of(member).detail();
    if (&member == &waiter || op == SyncOp::kJoin || op == SyncOp::kSpinLock ||
        wait_of(waiter).op() == SyncOp::kJoin || only_queues) {
      continue;
    }
    const CallOut call(member, waiter);
    if (!call.is_accepted()) {
      if (!call.answer().reason.empty()) refusal = call.answer();
      continue;
    }
    if (call.answer().report) {
      publish(cycle);
      write_dumps_of_cycle(call.answer().report, request_for(member, call.answer(), {}));
      process.cycle_length = 0;
    }
    return true;
  }
  return false;
}

void report(const Cycle& cycle, const LastRecovery& refusal, bool may_use_timers) {
  publish(cycle);
  os::Path path;
  const int error = write_dump(
      request_for(*cycle[0], refusal, {.timers = may_use_timers, .signals = true}), &path);
  os::Message line;
  line << "ptmon: deadlock in process " << process.pid << "; ";
  if (error == 0) {
    line << "see `pt-localize " << path.view() << "`\n";
  } else {
    line << "cannot write a dump to " << path.view() << ": " << os::error_text(error) << "\n";
  }
  announce(line.view());
}

}  // namespace

Cycle Deadlocks::poll_within_budget(const Engine& engine) {
  const uint64_t time = os::now();
  budget_.refill(time, engine.host_cpu());
  if (budget_.is_empty()) return {};
  const uint64_t cpu_before = os::read_clock(CLOCK_THREAD_CPUTIME_ID);
  Cycle cycle = cycles_.poll(time, budget_.is_nearly_full() ? Effort::kUsual : Effort::kLeast);
  // A failure is no cost of monitoring.
  if (cycle.empty()) budget_.pay(os::read_clock(CLOCK_THREAD_CPUTIME_ID) - cpu_before);
  return cycle;
}

bool Deadlocks::tick(Engine& engine) {
  const Cycle cycle = poll_within_budget(engine);
  if (cycle.empty()) return false;
  LastRecovery refusal;
  if (process.breaks_deadlocks && break_cycle(cycle, refusal)) return true;
  cycles_.set_aside(cycle);
  ++process.unrecovered;
  report(cycle, refusal, engine.may_use_timers());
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
  if (!process.breaks_deadlocks) cycles_.set_aside(cycle);
}

}  // namespace ptmon::collector
