#include "localizer/inference/paths/cell.h"

namespace ptmon::inference::paths {

Cell cell_at(Values& values, x86::Term pointer, uint64_t size, const Moment& moment) {
  Cell cell{values.number(pointer, moment), std::nullopt, size};
  // The pointer has since been cleared or overwritten.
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
    // No type of the program's leads to the counts of a shared pointer.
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

x86::Range extent_around(const decoder::Snapshot& snapshot, uint64_t address) {
  if (const decoder::Block* block = snapshot.calls().block_at(address, format::kForever))
    return {block->address, block->address + block->size};
  if (const auto module = snapshot.module_at(address)) {
    const symbols::SymbolTable::Symbol* symbol =
        snapshot.binary_at(address)->symbols().containing(address - module->bias);
    return symbol != nullptr ? x86::Range{module->bias + symbol->address,
                                          module->bias + symbol->address + symbol->size}
                             : x86::Range();
  }
  const auto owners = snapshot.stack_index().owners_of(address);
  return owners.empty() ? x86::Range() : decoder::stack_range(*owners.front());
}

}  // namespace ptmon::inference::paths
