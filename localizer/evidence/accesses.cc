#include "localizer/evidence/accesses.h"

#include "common/error.h"

namespace ptmon::localizer {
namespace {

// A finding knows only reads, writes, frees and locks.
Op reported_op(Op op) {
  switch (op) {
    case Op::kRead:
    case Op::kWait:
    case Op::kWake: return Op::kRead;
    case Op::kWrite:
    case Op::kAllocate:
    case Op::kSignal: return Op::kWrite;
    case Op::kFree: return Op::kFree;
    default: return Op::kLock;
  }
}

}  // namespace

Access access_of(const AnalyzedRun& run, const Event& event) {
  Access access{.op = reported_op(event.op),
                .thread = event.thread,
                .site = event.site,
                .time = event.time.end,
                .original_op = event.op,
                .interval = event.time};
  if (event.object < run.objects.size()) {
    access.location = run.objects[event.object].location;
    if (run.objects[event.object].address != 0) access.address = run.objects[event.object].address;
  }
  if (event.detail < run.details.size()) {
    const EventDetail& detail = run.details[event.detail];
    access.stack = detail.stack;
    access.value = detail.value;
    const auto& locks = run.inference.locks_by_detail;
    ensure(locks.empty() || locks.size() == run.details.size(),
           "each stack has its inferred locks");
    if (!locks.empty() && !locks[event.detail].empty()) access.locks = locks[event.detail];
  }
  return access;
}

Access access_of(const InferredAccess& access, LocationId location) {
  return {.op = reported_op(access.op),
          .thread = access.thread,
          .site = access.site,
          .location = location,
          .time = access.time.end,
          .executed = access.certainty != Certainty::kNotYet,
          .original_op = access.op,
          .is_certain = access.certainty != Certainty::kMayHaveRun,
          .stack = access.stack,
          .value = access.value,
          .locks = access.knows_locks || !access.locks.empty() ? std::optional(access.locks)
                                                               : std::nullopt,
          .basis = Basis::kDeduced,
          .interval = access.time,
          .is_routine = access.times >= kRoutine,
          .is_update = access.is_update,
          .is_atomic = access.is_atomic};
}

Access access_of(const Proof::ForcedOp& step) {
  return {.op = reported_op(step.op),
          .thread = step.thread,
          .site = step.site,
          .location = step.location,
          .time = step.time,
          .executed = step.time != format::kForever,
          .original_op = step.op,
          .part = step.part,
          .stack = step.stack,
          .value = step.value};
}

}  // namespace ptmon::localizer
