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

// It did if no pass can reach a tail call without using the pointer, and the caller's is bad.
bool Witness::failed_on_first_pass(ContextId id) {
  for (NodeId call = graph_.first_added_node(); call < graph_.size(); ++call) {
    const Node& node = graph_[call];
    if (node.context == id && node.is_tail_call() && node.step->callee.routine == nullptr &&
        values_[call].is_reached && !zone_.dominates(graph_.site(), call)) {
      return false;
    }
  }
  const Facts& site = values_[graph_.site()];
  const Value& pointer = site.load.kind > Place::kSum ? site.load.base : site.store.base;
  if (pointer.is_constant() || pointer.is_stack() ||
      !zone_.dominates(pointer.maker(), graph_.context(id).call)) {
    return false;
  }
  const auto from_caller =
      evaluate(terms_.from_before_call(pointer, graph_.context(id).depth, Term::kLoad));
  return from_caller && from_caller == evaluate(terms_.held(pointer));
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

bool Witness::confirms_bad_target(const Frames& frames, Bodies& bodies) {
  const uint64_t pc = machine_.registers.pc();
  const x86::Operand& operand = graph_[graph_.site()].step->destination;
  if (operand.kind == x86::Operand::Kind::kRegister && machine_.registers.get(operand.reg) != pc)
    return false;
  const auto target = reloaded_target(frames);
  if (!target || *target == pc) return target.has_value();
  if (!starts_range(graph_.code(), *target)) return false;
  // The pointer has been set since, to a function that cannot be to blame.
  const Body& body = bodies.at(*target);
  return body.flaw == Refusal::kNone && !body.has_unknown_tail_call;
}

}  // namespace ptmon::recovery
