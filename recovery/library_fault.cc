#include "recovery/library_fault.h"

namespace ptmon::recovery {
namespace {

constexpr size_t kLongestRoutine = 1024;

// Bodies finds a flaw in a jump through a GOT entry of libc's that names no symbol. Such a jump
// only leaves the routine, so it hides no path within it.
bool has_known_flow(const Body& body) {
  return body.flaw == Refusal::kNone || std::ranges::none_of(body.insns, [](const Insn* insn) {
           return insn->is_indirect_jump() && insn->slot() == 0;
         });
}

// Reads the library's own code, from a routine's entry to the fault.
class LibraryWalk {
 public:
  LibraryWalk(Code& code, Bodies& bodies) : code_(code), bodies_(bodies) {}

  bool is_without_effect(uint64_t entry, std::span<const uint64_t> frames) {
    for (size_t level = frames.size(); level-- > 0;) {
      const Body& body = bodies_.at(entry, kLongestRoutine);
      const auto position =
          level > 0 ? body.index_of_call_before(frames[level]) : body.index_of(frames[level]);
      if (!has_known_flow(body) || !position || may_follow_effect(body, *position)) return false;
      entry = target_of(*body.insns[*position]);
    }
    return true;
  }

 private:
  // The library calls its string functions through GOT entries that name no symbol.
  uint64_t target_of(const Insn& call) {
    const uint64_t slot = call.target != 0
                              ? x86::slot_of_plt_entry(code_.bytes_at(call.target), call.target)
                              : call.slot();
    return slot != 0 ? code_.read<uint64_t>(slot).value_or(0) : call.target;
  }

  bool acts_by_itself(const Insn& insn) {
    if (!insn.effects.is_plain || insn.leaves || insn.flow == x86::Flow::kCall) return true;
    const x86::MemoryOperand* store = insn.store();
    if (store == nullptr || store->base == format::kRsp) return false;
    const auto base = code_.frame_base(insn.address);
    return !base || base->reg != format::kRbp || store->base != format::kRbp;
  }

  bool acts(const Insn& insn) {
    if (insn.flow != x86::Flow::kCall) return acts_by_itself(insn);
    const Body& callee = bodies_.at(target_of(insn), kLongestRoutine);
    return callee.flaw != Refusal::kNone ||
           std::ranges::any_of(callee.insns,
                               [&](const Insn* inner) { return acts_by_itself(*inner); });
  }

  // Goes back over every path that leads to the instruction.
  bool may_follow_effect(const Body& body, size_t position) {
    Bounded<const Insn*, kLongestRoutine + 1> reached;
    reached.add(body.insns[position]);
    for (size_t i = 0; i < reached.size(); ++i) {
      const uint64_t address = reached[i]->address;
      const bool is_case = std::ranges::find(body.cases, address) != body.cases.end();
      for (const Insn* insn : body.insns) {
        const bool leads_there = (insn->falls_through && insn->end() == address) ||
                                 insn->jumps_to == address || insn->landing_pad == address ||
                                 (is_case && insn->is_indirect_jump());
        if (leads_there && (acts(*insn) || (!reached.contains(insn) && !reached.add(insn))))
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
  switch (callee.role()) {
    case Role::kReads: return true;
    case Role::kParses: return fault.is_in_null_page;
    case Role::kLocks: return fault.has_null_lock;
    case Role::kReadsThenActs:
      return fault.is_in_null_page &&
             LibraryWalk(code, bodies).is_without_effect(callee.address, fault.frames);
    default: return false;
  }
}

}  // namespace ptmon::recovery
