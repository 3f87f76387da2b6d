#include "localizer/inference/paths/cell.h"

namespace ptmon::inference::paths {

InferredCell cell_at(Values& values, x86::Term pointer, uint64_t size, const Moment& moment) {
  InferredCell cell{values.number(pointer, moment), std::nullopt, size};
  // After `p->n = 1; p = NULL;` the dump's `p` says nothing about the store.
  if (cell.address && cell.address->is_guess && decoder::is_wild(cell.address->value))
    cell.address.reset();
  if (!cell.address) cell.base = values.base_of(pointer, moment);
  return cell;
}

std::optional<symbols::Variable> type_of(const decoder::Snapshot& snapshot,
                                         x86::Activations& activations, x86::Term pointer,
                                         Index at) {
  constexpr int kLongestChain = 40;
  std::optional<symbols::Variable> count;
  for (int link = 0; link < kLongestChain; ++link) {
    const x86::Point point = pointer.activation->point.at(at);
    auto variable =
        symbols::describe_pointee(*snapshot.binary_at(point.address()), point, pointer.value, 1);
    if (variable && variable->is_in_programs_terms()) return variable;
    // No type of the program's leads to the counts of a std::shared_ptr, so they get one name.
    if (variable && variable->name.starts_with("std::_Sp_counted_base"))
      count = symbols::Variable{"<count of a shared pointer>", variable->field, variable->offset};
    const auto next = activations.step_toward_origin(pointer);
    if (!next) break;
    if (pointer.node().kind == x86::Node::Kind::kEntry) {
      at = pointer.activation->callers[0].call;
    } else if (next->activation != pointer.activation) {
      at = next->activation->function().size() - 1;
    }
    pointer = {next->activation, next->value.plus(pointer.value.offset)};
  }
  return count;
}

}  // namespace ptmon::inference::paths
