// When stepping begins, and which executions are points of suppression.

#include "lab/runtime/stepping/stepping.h"

#include "lab/runtime/probes/module_table.h"
#include "lab/runtime/scheduler/log.h"
#include "lab/runtime/scheduler/scheduler.h"
#include "lab/runtime/stepping/memory.h"

namespace ptmon::lab::runtime {
namespace {

// Stepping is slow, and must not make the watchdog preempt a thread that a plain run leaves alone.
// A thread that spins where the scheduler cannot see it is still preempted in the end.
void send_heartbeat() {
  constexpr uint64_t kStepsPerHeartbeat = 1 << 14;
  constexpr uint64_t kMostBeats = 1 << 13;
  static constinit uint64_t own_beat = 0;
  static constinit uint64_t in_a_row = 0;
  if (++stepping_log().summary.steps % kStepsPerHeartbeat != 0) return;
  std::atomic<uint64_t>& heartbeats = arena()->progress.heartbeats;
  in_a_row = heartbeats.load() == own_beat ? in_a_row + 1 : 0;
  if (in_a_row < kMostBeats) own_beat = ++heartbeats;
}

void begin_stepping() {
  if (std::exchange(has_stepping_begun, true)) return;
  for (const LiveModule& module : std::span(module_table.modules).first(module_table.count)) {
    if (module.number != 0 && module.patch != nullptr)
      const_cast<patch::Header*>(module.patch)->step_entry = module.patch->entry;
  }
}

void suppress_from_start() {
  static constinit bool is_done = false;
  if (std::exchange(is_done, true)) return;
  const auto points = arena()->config.suppressions.items();
  for (const Suppression& point : points) {
    if (point.is_constant) begin_stepping();
    if (point.size == 0) continue;
    suppress_memory(point.address, point.size);
    stepping_log().summary.reached |= uint64_t{1} << (&point - points.data());
    begin_stepping();
  }
}

void count(Execution& execution) {
  const RunConfig& config = arena()->config;
  const ThreadKey thread = execution.thread.slot->key;
  const SiteKey site = execution.step.site.key | kCountedSite;
  execution.ordinal = next_ordinal(execution.thread, site);
  if (config.stepping_start.thread == 0 || (config.stepping_start.thread == thread &&
                                            execution.flow.counted >= config.stepping_start.count))
    begin_stepping();
  ++execution.flow.counted;
  for (const StepKey& mark : config.marks.items()) {
    if (mark == StepKey{site, thread, execution.ordinal})
      take_sample(execution.thread, mark, registers_of(execution.frame));
  }
}

void match_suppressions(Execution& execution) {
  const SiteKey site = execution.step.site.key | kCountedSite;
  const auto points = arena()->config.suppressions.items();
  for (const Suppression& point : points) {
    if (point.first.site != site || point.first.thread != execution.thread.slot->key ||
        execution.ordinal < point.first.ordinal || execution.ordinal > point.last_ordinal) {
      continue;
    }
    (point.is_birth ? execution.is_birth : execution.is_point) = true;
    stepping_log().summary.reached |= uint64_t{1} << (&point - points.data());
    begin_stepping();
  }
}

}  // namespace

void on_step(const patch::StepInfo& step, const patch::Header& header, ProbeFrame& frame) {
  Thread* self = scheduled_thread();
  ThreadFlow* flow = self != nullptr ? flow_of_this_thread() : nullptr;
  if (flow == nullptr) return;
  if (arena()->progress.running.load(std::memory_order_relaxed) != self->number) {
    const SchedulerLock lock;
    wait_until_running(*self);
  }
  const Inside inside;
  send_heartbeat();
  suppress_from_start();
  Execution execution{*self, *flow, step, header, frame};
  settle_foreign_calls(execution);
  if (step.has(patch::StepInfo::kIsCounted)) count(execution);
  match_suppressions(execution);
  follow(execution);
  flow->is_in_tail_call = step.has(patch::StepInfo::kIsTail);
}

void note_stepped_failure(const format::Registers& registers) {
  const ThreadFlow* flow = flow_of_this_thread();
  if (flow == nullptr) return;
  SteppingLog::Summary& summary = stepping_log().summary;
  summary.counted = flow->counted;
  const LastOperation& last = flow->attempted;
  const SiteKey site = site_at(registers.pc());
  const bool has_gone_astray =
      last.kind == LastOperation::Kind::kTransfer && last.address == registers.pc();
  if (!is_stepping()) return;
  if (last.site == site || has_gone_astray) {
    summary.fault = last;
  } else if (flow->calls.count > 0 && !copy_of(registers.pc())) {
    summary.fault = flow->calls.items().back().attempted;
  } else {
    summary.fault = {.site = site, .check = flow->check, .kind = LastOperation::Kind::kGivingUp};
  }
}

}  // namespace ptmon::lab::runtime
