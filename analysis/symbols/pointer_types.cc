#include "analysis/symbols/pointer_types.h"

#include <dwarf.h>

namespace ptmon::symbols {
namespace {

using x86::Function;
using x86::Node;
using x86::Value;
using x86::ValueGraph;

constexpr int kLongestDerivation = 10;
constexpr int kUsersRecord = 3;

// A pointer may lead to an array of its type.
TypedPlace element_at(Dwarf_Die type, int64_t offset) {
  const auto size = static_cast<int64_t>(size_of(type));
  const int64_t inside = (offset % size + size) % size;
  return {type, inside, "", inside != offset, inside != offset};
}

std::optional<TypedPlace> through_pointer(std::optional<Dwarf_Die> type, int64_t offset) {
  const auto target = type ? pointee_type(*type) : std::nullopt;
  return target ? std::optional(element_at(*target, offset)) : std::nullopt;
}

}  // namespace

std::optional<TypedPlace> global_place(Binary& binary, uint64_t address, uint64_t user) {
  DebugInfo* info = binary.debug_info();
  const SymbolTable::Symbol* symbol = binary.symbols().containing(address);
  if (info == nullptr || symbol == nullptr) return std::nullopt;
  const auto variable = info->find_variable(symbol->address, symbol->name, user);
  const auto type = variable ? referenced(*variable, DW_AT_type) : std::nullopt;
  if (!type) return std::nullopt;
  return TypedPlace{*type, static_cast<int64_t>(address - symbol->address),
                    info->qualified_name(*variable)};
}

// Higher for a type that gives a more useful name: a scalar, a library's record, and a user's
// record.
int PointerTypes::quality(const TypedPlace& place) const {
  if (!place.variable.empty()) return kUsersRecord;
  if (!is_record(place.type)) return 0;
  if (is_library_type(info_, place.type)) return 1;
  return place.is_outside ? 2 : kUsersRecord;
}

std::optional<TypedPlace> PointerTypes::place_of(Value pointer, Function::Index at, int depth) {
  if (depth >= kLongestDerivation) return std::nullopt;
  const uint64_t user = function_.instruction(at).address;
  if (pointer.node == ValueGraph::kImageBase || pointer.node == ValueGraph::kZero)
    return global_place(binary_, static_cast<uint64_t>(pointer.offset), user);
  if (pointer.node == ValueGraph::kStack) {
    const LocalVariables::Slot* slot = locals_.slot_at(pointer.offset, at);
    if (slot == nullptr) return std::nullopt;
    return TypedPlace{slot->type, pointer.offset - slot->offset,
                      info_.qualified_name(slot->variable)};
  }
  std::optional<TypedPlace> held = held_by_variable(pointer, at);
  if (held && quality(*held) == kUsersRecord) return held;
  std::optional<TypedPlace> other = derived(pointer, at, depth);
  return other && (!held || quality(*other) > quality(*held)) ? other : held;
}

// Of several types the largest is taken, since it holds the others as members or bases. A variable
// that is live at the instruction comes first, since a void pointer may be cast to many types.
std::optional<TypedPlace> PointerTypes::held_by_variable(Value pointer, Function::Index at) const {
  std::optional<TypedPlace> best;
  std::tuple<int, bool, uint64_t> best_merit;
  for (const LocalVariables::Pointer& held : locals_.pointers_holding(pointer.node)) {
    const TypedPlace place = element_at(held.pointee, pointer.offset - held.offset);
    const std::tuple merit(quality(place), held.stretch.contains(at), size_of(place.type));
    if (best && merit <= best_merit) continue;
    best = place;
    best_merit = merit;
  }
  return best;
}

std::optional<TypedPlace> PointerTypes::derived(Value pointer, Function::Index at, int depth) {
  const ValueGraph& values = function_.values();
  const Node& node = values.node(pointer.node);
  if (node.kind == Node::Kind::kLoad) {
    const auto source = place_of(node.inputs[0], node.instruction, depth + 1);
    if (auto place =
            through_pointer(source ? scalar_at(info_, *source) : std::nullopt, pointer.offset))
      return place;
    if (!node.stored_exactly) return std::nullopt;
    return place_of(node.inputs.back().plus(pointer.offset), at, depth + 1);
  }
  if (node.kind == Node::Kind::kResult && node.reg == format::kRax) {
    const auto callee = info_.function_at(function_.instruction(node.instruction).target);
    return callee ? through_pointer(referenced(*callee, DW_AT_type), pointer.offset) : std::nullopt;
  }
  const bool adds =
      node.operation == x86::Operation::kLoadAddress || node.operation == x86::Operation::kAdd;
  if (node.kind == Node::Kind::kResult || (node.kind == Node::Kind::kCompute && !adds))
    return std::nullopt;
  // An interpreter's loop merges hundreds of values.
  constexpr size_t kMostInputs = 3;
  for (const Value& input :
       std::span(node.inputs).first(std::min(node.inputs.size(), kMostInputs))) {
    if (auto place = place_of(input.plus(pointer.offset), at, depth + 2)) {
      place->indexed |= adds;
      return place;
    }
  }
  return std::nullopt;
}

}  // namespace ptmon::symbols
