#include "recovery/witness.h"

namespace ptmon::recovery {

Witness::Witness(const Graph& graph, const Values& values, const Zone& zone,
                 const Survivors& survivors, Machine& machine, Region& scratch)
    : graph_(graph),
      values_(values),
      zone_(zone),
      survivors_(survivors),
      machine_(machine),
      scratch_(*new (&scratch) Region),
      terms_(graph, values, survivors, scratch) {}

// Whether a call to this function cannot have come back by a tail call.
bool Witness::is_blameless(std::optional<uint64_t> target, uint64_t failed_at) {
  if (!target || !starts_range(graph_.code(), *target)) return false;
  const Body& body = graph_.bodies().at(*target);
  return body.flaw == Refusal::kNone && !body.has_unknown_tail_call && !body.index_of(failed_at);
}

// It did if no pass can reach a tail call without using the pointer, and the caller's pointer is
// bad, or has been set since to something that cannot be to blame.
bool Witness::failed_on_first_pass(ContextId id) {
  const Facts& site = values_[graph_.site()];
  const Value& pointer = site.load.kind > Place::kSum ? site.load.base : site.store.base;
  const Context& context = graph_.context(id);
  if (pointer.is_constant() || pointer.is_stack() ||
      !zone_.dominates(pointer.maker(), context.call)) {
    return false;
  }
  const auto reloaded = [&](const Value& value) {
    return evaluate(terms_.from_before_call(value, context.depth, Term::kLoad));
  };
  const auto from_caller = reloaded(pointer);
  const bool is_still_bad = from_caller && from_caller == evaluate(terms_.held(pointer));
  for (NodeId call = graph_.first_added_node(); call < graph_.size(); ++call) {
    const Node& node = graph_[call];
    if (node.context != id || !node.is_tail_call() || node.step->callee.routine != nullptr ||
        !values_[call].is_reached)
      continue;
    const Value& target = values_[graph_.node_at(id, node.step->address)].target;
    if (!zone_.dominates(graph_.site(), call) ||
        !(is_still_bad || is_blameless(reloaded(target), node.step->address))) {
      return false;
    }
  }
  return true;
}

bool Witness::confirms_link(ContextId id, const Frame& frame, SiteKind kind) {
  const Context& context = graph_.context(id);
  // The unwind data and our own count of the stack must agree.
  const Value& sp = values_.transfer().at_entry(id, format::kRsp);
  const Term return_address{
      .first = terms_.stack_address(sp.offset), .kind = Term::kLoad, .number = 8};
  if (!sp.is_stack() || evaluate(terms_.add(return_address)) != graph_[context.call].step->end()) {
    return false;
  }
  if (frame.doubt == Doubt::kReentry) return kind == SiteKind::kFault && failed_on_first_pass(id);
  // A function that ran unseen may have changed any variable that led to it.
  return frame.doubt == Doubt::kNone ||
         evaluate(terms_.from_before_call(values_[context.call].target, context.depth,
                                          Term::kLoadConstant)) == frame.body->entry;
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
    if (survivors_.lost.parts_of(reg) == 0 && expected && expected != machine_.registers.get(reg))
      return false;
  }
  return true;
}

std::optional<uint64_t> Witness::reloaded_target(const Frames& frames) {
  const unsigned depth =
      graph_.context(graph_[graph_.site()].context).depth + (frames.starts_with_tail_call ? 0 : 1);
  return evaluate(terms_.from_before_call(values_[graph_.site()].target, depth, Term::kLoad));
}

bool Witness::confirms_bad_target(const Frames& frames) {
  const uint64_t pc = machine_.registers.pc();
  const x86::Operand& operand = graph_[graph_.site()].step->destination;
  if (operand.kind == x86::Operand::Kind::kRegister && machine_.registers.get(operand.reg) != pc)
    return false;
  const auto target = reloaded_target(frames);
  // The pointer may have been set since.
  return target == pc || is_blameless(target, graph_[graph_.site()].step->address);
}

}  // namespace ptmon::recovery
