#include "recovery/witness.h"

namespace ptmon::recovery {

Witness::Witness(const Graph& graph, const Values& values, const Zone& zone,
                 const Survivors& survivors, Machine* machine, Region& scratch)
    : graph_(graph),
      values_(values),
      zone_(zone),
      survivors_(survivors),
      machine_(machine),
      scratch_(*new (&scratch) Region),
      terms_(graph, values, survivors, scratch) {}

// It did if no pass can reach a tail call without using the pointer, and the caller's pointer was
// null. Any other may have been good at first, and have been unmapped since.
bool Witness::failed_on_first_pass(ContextId id) {
  constexpr uint64_t kNullPage = 4096;
  const Facts& site = values_[graph_.site()];
  const Place& place = site.load.kind > Place::kSum ? site.load : site.store;
  const Context& context = graph_.context(id);
  if (place.base.is_constant() || place.base.is_stack() || place.scale != 0 ||
      !zone_.dominates(place.base.maker(), context.call)) {
    return false;
  }
  const auto address = evaluate(terms_.from_before_call(place.base, context.call, context.depth));
  if (!address || *address >= kNullPage) return false;
  for (NodeId call = graph_.first_added_node(); call < graph_.size(); ++call) {
    const Node& node = graph_[call];
    if (node.context == id && node.is_tail_call() && node.step->callee.routine == nullptr &&
        values_[call].is_reached && !zone_.dominates(graph_.site(), call)) {
      return false;
    }
  }
  return true;
}

// The unwind data and our own count of the stack must agree.
bool Witness::has_return_address(ContextId id) {
  const Value& sp = values_.transfer().at_entry(id, format::kRsp);
  const Term return_address{
      .first = terms_.stack_address(sp.offset), .kind = Term::kLoad, .number = 8};
  return sp.is_stack() &&
         evaluate(terms_.add(return_address)) == graph_[graph_.context(id).call].step->end();
}

bool Witness::confirms_link(ContextId id, const Frame& frame, SiteKind kind) {
  const Context& context = graph_.context(id);
  if (machine_ != nullptr && !has_return_address(id)) return false;
  if (frame.doubt == Doubt::kReentry) {
    return (kind == SiteKind::kFault && failed_on_first_pass(id)) ||
           graph_.bodies().is_only_called(*frame.body);
  }
  return frame.doubt == Doubt::kNone || machine_ == nullptr ||
         evaluate(terms_.from_before_call(values_[context.call].target, context.call,
                                          context.depth)) == frame.body->entry;
}

size_t Witness::confirmed_frames(const Frames& frames, SiteKind kind) {
  size_t count = 1;
  while (count < frames.list.size() &&
         confirms_link(static_cast<ContextId>(frames.list.size() - count), frames.list[count - 1],
                       kind)) {
    ++count;
  }
  return count;
}

bool Witness::agrees_on_registers() {
  for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
    const Value& value = survivors_.at_site->registers[reg];
    const auto expected = evaluate(terms_.held(value));
    if (survivors_.lost.parts_of(reg) == 0 && expected && expected != machine_->registers.get(reg))
      return false;
  }
  return true;
}

bool Witness::confirms_bad_target(const Frames& frames) {
  const NodeId site = graph_.site();
  const unsigned depth =
      graph_.context(graph_[site].context).depth + (frames.starts_with_tail_call ? 0 : 1);
  const TermId target = terms_.from_before_call(values_[site].target, site, depth);
  if (machine_ != nullptr) return evaluate(target) == machine_->registers.pc();
  // A bad target is hardly ever found in constant memory.
  return target != kNoTerm &&
         std::none_of(scratch_.terms.begin(), scratch_.terms.end(),
                      [](const Term& term) { return term.kind == Term::kLoadConstant; });
}

}  // namespace ptmon::recovery
