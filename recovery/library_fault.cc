#include "recovery/library_fault.h"

namespace ptmon::recovery {
namespace {

constexpr size_t kLongestRoutine = 1024;

// A tail call through the library's own PLT is a flaw to Bodies, but it leaves the routine.
bool has_known_flow(const Body& body) {
  return body.flaw == Refusal::kNone ||
         std::none_of(body.steps.begin(), body.steps.end(), [](const Step* step) {
           return step->is_indirect_jump() && slot_of(*step) == 0;
         });
}

// Reads the library's own code, from a routine's entry to the fault.
class Walk {
 public:
  Walk(Code& code, Bodies& bodies) : code_(code), bodies_(bodies) {}

  bool is_without_effect(uint64_t entry, std::span<const uint64_t> frames) {
    for (size_t level = frames.size(); level-- > 0;) {
      const Body& body = bodies_.at(entry, kLongestRoutine);
      const auto position =
          level > 0 ? body.index_of_call_before(frames[level]) : body.index_of(frames[level]);
      if (!has_known_flow(body) || !position || may_follow_effect(body, *position)) return false;
      entry = target_of(*body.steps[*position]);
    }
    return true;
  }

 private:
  // The library calls its string functions through GOT entries that name no symbol.
  uint64_t target_of(const Step& call) {
    const uint64_t slot = call.target != 0 ? slot_behind(code_, call.target) : slot_of(call);
    return slot != 0 ? code_.read<uint64_t>(slot).value_or(0) : call.target;
  }

  bool acts_by_itself(const Step& step) {
    if (!step.effects.is_plain || step.leaves || step.flow == x86::Flow::kCall) return true;
    const x86::MemoryOperand* store = step.store();
    if (store == nullptr || store->base == format::kRsp) return false;
    const auto base = code_.frame_base(step.address);
    return !base || base->reg != format::kRbp || store->base != format::kRbp;
  }

  bool acts(const Step& step) {
    if (step.flow != x86::Flow::kCall) return acts_by_itself(step);
    const Body& callee = bodies_.at(target_of(step), kLongestRoutine);
    return callee.flaw != Refusal::kNone ||
           std::any_of(callee.steps.begin(), callee.steps.end(),
                       [&](const Step* inner) { return acts_by_itself(*inner); });
  }

  // Goes back over every path that leads to the step.
  bool may_follow_effect(const Body& body, size_t position) {
    Bounded<const Step*, kLongestRoutine + 1> reached;
    reached.add(body.steps[position]);
    for (size_t i = 0; i < reached.size(); ++i) {
      const uint64_t address = reached[i]->address;
      const bool is_case =
          std::find(body.cases.begin(), body.cases.end(), address) != body.cases.end();
      for (const Step* step : body.steps) {
        const bool leads_there = (step->falls_through && step->end() == address) ||
                                 step->jumps_to == address || step->landing_pad == address ||
                                 (is_case && step->is_indirect_jump());
        if (leads_there && (acts(*step) || (!reached.contains(step) && !reached.add(step))))
          return true;
      }
    }
    return false;
  }

  Code& code_;
  Bodies& bodies_;
};

}  // namespace

bool faulted_before_any_effect(Code& code, Bodies& bodies, const Site& site, const Callee& callee) {
  const LibraryFault& fault = site.library_fault;
  switch (callee.routine != nullptr ? callee.routine->role : Role::kActs) {
    case Role::kReads: return true;
    case Role::kParses: return fault.is_in_null_page;
    case Role::kLocks: return fault.has_null_lock;
    case Role::kReadsThenActs:
      return fault.is_in_null_page &&
             Walk(code, bodies).is_without_effect(callee.address, fault.frames);
    default: return false;
  }
}

}  // namespace ptmon::recovery
