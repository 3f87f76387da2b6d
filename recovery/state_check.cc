#include "recovery/state_check.h"

namespace ptmon::recovery {

StateCheck::StateCheck(const Graph& graph, const Values& values, const IdempotentRegions& regions,
                       const Survivors& survivors, Machine* machine, Region& scratch)
    : graph_(graph),
      values_(values),
      regions_(regions),
      survivors_(survivors),
      machine_(machine),
      scratch_(*new (&scratch) Region),
      terms_(graph, values, survivors, scratch) {}

// Whether the function failed before it could have re-entered itself by a tail call. It did if
// every path to a tail call uses the pointer that faulted, and the caller passed that pointer as
// null. Any other pointer may have been good at first, and have been unmapped since.
bool StateCheck::failed_on_first_pass(ContextId id) {
  constexpr uint64_t kNullPage = 4096;
  const Facts& site = values_[graph_.site()];
  const MemoryRef& ref = site.load.kind > MemoryRef::kSum ? site.load : site.store;
  const Context& context = graph_.context(id);
  if (ref.base.is_constant() || ref.base.is_stack() || ref.scale != 0 ||
      !regions_.dominates(ref.base.maker(), context.call)) {
    return false;
  }
  const auto address = evaluate(terms_.from_before_call(ref.base, context.call, context.depth));
  if (!address || *address >= kNullPage) return false;
  for (NodeId call = graph_.first_added_node(); call < graph_.size(); ++call) {
    const Node& node = graph_[call];
    if (node.context == id && node.is_tail_call() && node.insn->callee.routine == nullptr &&
        values_[call].is_reached && !regions_.dominates(graph_.site(), call)) {
      return false;
    }
  }
  return true;
}

// The unwind data and the stack height from Values must agree.
bool StateCheck::has_return_address(ContextId id) {
  const Value& sp = values_.transfer().at_entry(id, format::kRsp);
  const Term return_address{
      .first = terms_.stack_address(sp.offset), .kind = Term::kLoad, .number = 8};
  return sp.is_stack() &&
         evaluate(terms_.add(return_address)) == graph_[graph_.context(id).call].insn->end();
}

bool StateCheck::confirms_link(ContextId id, const CallFrame& frame, SiteKind kind) {
  const Context& context = graph_.context(id);
  if (machine_ != nullptr && !has_return_address(id)) return false;
  if (frame.ambiguity == Ambiguity::kReentry) {
    return (kind == SiteKind::kFault && failed_on_first_pass(id)) ||
           graph_.bodies().is_only_called(*frame.body);
  }
  return frame.ambiguity == Ambiguity::kNone || machine_ == nullptr ||
         evaluate(terms_.from_before_call(values_[context.call].target, context.call,
                                          context.depth)) == frame.body->entry;
}

size_t StateCheck::confirmed_frames(const CallChain& frames, SiteKind kind) {
  size_t count = 1;
  while (count < frames.list.size() &&
         confirms_link(static_cast<ContextId>(frames.list.size() - count), frames.list[count - 1],
                       kind)) {
    ++count;
  }
  return count;
}

bool StateCheck::agrees_on_registers() {
  for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
    const Value& value = survivors_.at_site->registers[reg];
    const auto expected = evaluate(terms_.held(value));
    if (survivors_.lost.parts_of(reg) == 0 && expected && expected != machine_->registers.get(reg))
      return false;
  }
  return true;
}

bool StateCheck::confirms_bad_target(const CallChain& frames) {
  const NodeId site = graph_.site();
  const unsigned depth =
      graph_.context(graph_[site].context).depth + (frames.starts_with_tail_call ? 0 : 1);
  const TermId target = terms_.from_before_call(values_[site].target, site, depth);
  if (machine_ != nullptr) return evaluate(target) == machine_->registers.pc();
  // A bad target is hardly ever found in constant memory.
  return target != kNoTerm && std::ranges::none_of(scratch_.terms, [](const Term& term) {
           return term.kind == Term::kLoadConstant;
         });
}

}  // namespace ptmon::recovery
