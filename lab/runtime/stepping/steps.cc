// When stepping begins, and which executions are points of suppression.

#include "lab/runtime/log.h"
#include "lab/runtime/probes/module_table.h"
#include "lab/runtime/stepping.h"
#include "lab/runtime/stepping/foreign_calls.h"
#include "lab/runtime/stepping/instructions.h"
#include "lab/runtime/stepping/memory.h"
#include "lab/runtime/stepping/threads.h"
#include "lab/runtime/turns.h"

namespace ptmon::lab::runtime {
namespace {

// Stepping is slow, and must not make the watchdog take a turn away that a plain run keeps. A
// thread that spins where the scheduler cannot see it still loses the turn in the end.
void show_life() {
  constexpr uint64_t kStepsForEachBeat = 1 << 14;
  constexpr uint64_t kMostBeats = 1 << 13;
  static constinit uint64_t own_beat = 0;
  static constinit uint64_t in_a_row = 0;
  if (++stepping_log().summary.steps % kStepsForEachBeat != 0) return;
  std::atomic<uint64_t>& beats = arena()->progress.beats;
  in_a_row = beats.load() == own_beat ? in_a_row + 1 : 0;
  if (in_a_row < kMostBeats) own_beat = ++beats;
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
  const auto points = arena()->orders.suppressions.items();
  for (const Suppression& point : points) {
    if (point.is_constant) begin_stepping();
    if (point.size == 0) continue;
    suppress_memory(point.address, point.size);
    stepping_log().summary.reached |= uint64_t{1} << (&point - points.data());
    begin_stepping();
  }
}

void count(Instance& instance) {
  const Orders& orders = arena()->orders;
  const ThreadKey thread = instance.thread.slot->key;
  const SiteKey site = instance.step.site.key | kCountedSite;
  instance.ordinal = next_ordinal(instance.thread, site);
  if (orders.stepping_start.thread == 0 || (orders.stepping_start.thread == thread &&
                                            instance.flow.counted >= orders.stepping_start.count))
    begin_stepping();
  ++instance.flow.counted;
  for (const Step& mark : orders.marks.items()) {
    if (mark == Step{site, thread, instance.ordinal})
      take_sample(instance.thread, mark, registers_of(instance.frame));
  }
}

void match_suppressions(Instance& instance) {
  const SiteKey site = instance.step.site.key | kCountedSite;
  const auto points = arena()->orders.suppressions.items();
  for (const Suppression& point : points) {
    if (point.first.site != site || point.first.thread != instance.thread.slot->key ||
        instance.ordinal < point.first.ordinal || instance.ordinal > point.last_ordinal) {
      continue;
    }
    (point.is_birth ? instance.is_birth : instance.is_point) = true;
    stepping_log().summary.reached |= uint64_t{1} << (&point - points.data());
    begin_stepping();
  }
}

}  // namespace

void on_step(const patch::Stepped& step, const patch::Header& header, ProbeFrame& frame) {
  Thread* self = scheduled_thread();
  Flow* flow = self != nullptr ? flow_of_this_thread() : nullptr;
  if (flow == nullptr) return;
  if (arena()->progress.running.load(std::memory_order_relaxed) != self->number) {
    const SchedulerLock lock;
    take_turn(*self);
  }
  const Inside inside;
  show_life();
  suppress_from_start();
  Instance instance{*self, *flow, step, header, frame};
  settle_foreign_calls(instance);
  if (step.has(patch::Stepped::kIsCounted)) count(instance);
  match_suppressions(instance);
  follow(instance);
  flow->is_in_tail_call = step.has(patch::Stepped::kIsTail);
}

void note_stepped_failure(const format::Registers& registers) {
  const Flow* flow = flow_of_this_thread();
  if (flow == nullptr) return;
  SteppingLog::Summary& summary = stepping_log().summary;
  summary.counted = flow->counted;
  const Attempted& last = flow->attempted;
  const SiteKey site = site_at(registers.pc());
  const bool has_gone_astray =
      last.kind == Attempted::Kind::kTransfer && last.address == registers.pc();
  if (!is_stepping()) return;
  if (last.site == site || has_gone_astray) {
    summary.fault = last;
  } else if (flow->calls.count > 0 && !copy_of(registers.pc())) {
    summary.fault = flow->calls.items().back().attempted;
  } else {
    summary.fault = {.site = site, .check = flow->check, .kind = Attempted::Kind::kGivingUp};
  }
}

}  // namespace ptmon::lab::runtime
