#include "decoder/probe_log/probe_log.h"

#include <algorithm>

#include "decoder/events/call_events.h"
#include "decoder/probe_log/names.h"
#include "decoder/snapshot/locations.h"

namespace ptmon::decoder::probe_log {
namespace {

using format::ProofStep;
using format::SyncOp;

Op op_of_step(const ProofStep& step) {
  return op_of(step.call).value_or(step.writes != 0 ? Op::kWrite : Op::kRead);
}

// The step's own instruction, and then its callers.
std::vector<uint64_t> chain_of(const Snapshot& snapshot, const Records::ForcedStep& step) {
  const ProofStep& head = step.head;
  std::vector<uint64_t> chain = head.call != SyncOp::kNone
                                    ? chain_of_call(snapshot, head.site + 1, op_of_step(head))
                                    : std::vector{head.site};
  const std::vector<x86::Frame> frames = x86::unwind(
      snapshot, {head.registers, true},
      [&](uint64_t address) { return word_in(step.stack, address - head.registers.sp(), 8); });
  const auto point = snapshot.point_at(head.site);
  auto frame = std::ranges::find_if(frames, [&](const x86::Frame& each) {
    const auto other = snapshot.point_at(each.site());
    return point && other && other->function == point->function;
  });
  for (frame = frame != frames.end() ? frame + 1 : frames.begin(); frame != frames.end(); ++frame)
    chain.push_back(frame->site());
  return chain;
}

std::optional<uint64_t> value_of(const Records& records, const ProofStep& step) {
  const auto access = std::ranges::find_if(records.accesses, [&](const format::ProbedAccess& each) {
    return each.time == step.time && each.thread == step.thread;
  });
  const bool is_known = access != records.accesses.end() && step.call == SyncOp::kNone &&
                        (access->flags & format::ProbedAccess::kHasValue) != 0;
  return is_known ? std::optional(access->value) : std::nullopt;
}

class Variables {
 public:
  Variables(const Snapshot& snapshot, const Records& records) : snapshot_(snapshot) {
    for (const Records::ForcedStep& step : records.steps) {
      ProofStep& head = steps_.emplace_back(step.head);
      if (head.call == SyncOp::kFree && head.is_address_foreign == 0) {
        const Block* block = snapshot.calls().block_at(head.address, head.time);
        if (block != nullptr)
          head.size = static_cast<uint32_t>(std::min<uint64_t>(block->size, UINT32_MAX));
      }
      head.size = std::max(head.size, head.call == SyncOp::kNone ? 1U : kLockWord);
    }
    // Any step's instruction may know a better name than the others, so all are looked up first.
    for (const ProofStep& step : steps_) own_.push_back(own_location(step));
  }

  // A step takes the best name among the steps that overlap it. So a free or a memset is named for
  // the field that another step used, and so is an overflow, whose own instruction would name the
  // array that it has left. A step that never ran has an address from another run, and is named
  // likewise.
  [[nodiscard]] LocationId of(size_t index, bool is_one_variable) const {
    const ProofStep& step = steps_[index];
    const auto weakness = [&](size_t other) {
      return std::tuple(own_[other] == kNoLocation, steps_[other].is_address_foreign,
                        steps_[other].part == format::Part::kRoot, steps_[other].size,
                        !snapshot_.catalog().has_final_name(own_[other]));
    };
    const bool is_adrift = is_one_variable && step.is_address_foreign != 0 &&
                           !snapshot_.catalog().has_final_name(own_[index]);
    size_t best = index;
    for (size_t other = 0; other < steps_.size(); ++other) {
      const bool overlaps = step.address < steps_[other].address + steps_[other].size &&
                            steps_[other].address < step.address + step.size;
      if ((overlaps || is_adrift) && weakness(other) < weakness(best)) best = other;
    }
    return own_[best];
  }

 private:
  static constexpr uint32_t kLockWord = 4;

  [[nodiscard]] LocationId own_location(const ProofStep& step) const {
    const Op op = op_of_step(step);
    if (op == Op::kFree || op == Op::kAllocate || op >= Op::kCreate ||
        step.part == format::Part::kFault)
      return kNoLocation;
    const auto point = snapshot_.point_at(step.site);
    MemoryUse use{step.address, step.size, step.time,
                  step.call == SyncOp::kNone ? as_user(point, op == Op::kWrite) : point};
    if (step.is_address_foreign != 0) {
      use.address.reset();
      const x86::MemoryOperand* operand =
          point && step.call == SyncOp::kNone && point->import().empty()
              ? point->instruction().access()
              : nullptr;
      if (operand != nullptr && operand->is_absolute())
        use.address = point->module.bias + static_cast<uint64_t>(operand->displacement);
    }
    return location_of(snapshot_, use);
  }

  const Snapshot& snapshot_;
  std::vector<ProofStep> steps_;
  std::vector<LocationId> own_;
};

// A use after free does not stop the program, so only the proof shows where it was.
void blame_stale_use(const Proof& proof, Failure& failure) {
  const auto free = std::ranges::find(proof.steps, Op::kFree, &Proof::ForcedOp::op);
  const auto use = std::find_if(free, proof.steps.end(), [&](const Proof::ForcedOp& step) {
    return step.thread != free->thread && step.time != format::kForever;
  });
  if (use == proof.steps.end()) return;
  failure.thread = use->thread;
  failure.site = use->site;
}

}  // namespace

void add_proof(const Snapshot& snapshot, const Records& records, Failure& failure) {
  constexpr size_t kMostSteps = 64;
  if ((!records.proof && !records.isolation) || records.steps.empty() ||
      records.steps.size() > kMostSteps) {
    return;
  }
  Proof proof{records.proof.value_or(format::Proof{}), records.found_by, {}, records.reversals};
  const Variables variables(snapshot, records);
  const bool is_one_variable =
      records.proof && (proof.record.kind == format::BugKind::kOrderViolation ||
                        proof.record.kind == format::BugKind::kAtomicityViolation);
  for (const Records::ForcedStep& step : records.steps) {
    const std::vector<uint64_t> chain = chain_of(snapshot, step);
    proof.steps.push_back({op_of_step(step.head), step.head.thread, snapshot.user_site(chain),
                           variables.of(proof.steps.size(), is_one_variable), step.head.time,
                           step.head.part, snapshot.sites_at(chain), value_of(records, step.head)});
  }
  if (records.isolation) failure.isolation = {*records.isolation, {}};
  if (!records.proof) {
    failure.isolation->steps = std::move(proof.steps);
    return;
  }
  if (records.head.judgement == format::Judgement::kUseAfterFree) blame_stale_use(proof, failure);
  failure.proof = std::move(proof);
}

}  // namespace ptmon::decoder::probe_log
