#include "decoder/symbols/variables.h"

#include <dwarf.h>
#include <fmt/core.h>

#include "decoder/symbols/debug_info.h"
#include "decoder/symbols/types.h"

namespace ptmon::decoder {
namespace {

using x86::Function;
using x86::Node;
using x86::Value;
using x86::ValueGraph;

constexpr int kLongestDerivation = 10;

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

// Works out what a pointer points to. Either a source variable holds the same value, or the pointer
// was derived from something whose type is known.
class TypeFinder {
 public:
  TypeFinder(Binary& binary, DebugInfo& info, const Function& function)
      : binary_(binary), info_(info), function_(function), values_(function.values()) {}

  std::optional<TypedPlace> place_of(Value pointer, Function::Index at, int depth = 0) {
    if (depth >= kLongestDerivation) return std::nullopt;
    if (pointer.node == ValueGraph::kImageBase || pointer.node == ValueGraph::kZero) {
      return global_place(binary_, static_cast<uint64_t>(pointer.offset),
                          function_.instruction(at).address);
    }
    if (pointer.node == ValueGraph::kStack) return local_place(pointer.offset, at);

    std::optional<TypedPlace> best;
    const auto consider = [&](std::optional<TypedPlace> place) {
      if (place && (!best || quality(*place) > quality(*best))) best = std::move(place);
      return best && quality(*best) == kUsersRecord;
    };
    if (consider(held_by_variable(pointer, at)) || consider(derived(pointer, at, depth)))
      return best;
    // A variable's location is often given only for a few instructions after it is set.
    const Node& node = values_.node(pointer.node);
    const Function::Index born = node.kind == Node::Kind::kEntry
                                     ? function_.index_at(function_.entry()).value_or(0)
                                     : node.instruction;
    for (Function::Index index = born; index < std::min(born + 16, function_.size()); ++index) {
      if (consider(held_by_variable(pointer, index))) break;
    }
    return best;
  }

 private:
  static constexpr int kUsersRecord = 2;

  // Where a source variable is: its value, or the address of its storage.
  struct Whereabouts {
    Value value;
    bool is_address;
  };

  int quality(const TypedPlace& place) {
    if (!place.variable.empty()) return kUsersRecord;
    if (!is_record(place.type)) return 0;
    return is_library_type(info_, place.type) ? 1 : kUsersRecord;
  }

  std::optional<Whereabouts> locate(Dwarf_Die& die, unsigned attribute_name, Dwarf_Die& function,
                                    Function::Index at) {
    Dwarf_Attribute attribute;
    Dwarf_Op* operations = nullptr;
    size_t count = 0;
    if (dwarf_attr(&die, attribute_name, &attribute) == nullptr ||
        dwarf_getlocation_addr(&attribute, function_.instruction(at).address, &operations, &count,
                               1) != 1 ||
        count == 0) {
      return std::nullopt;
    }
    const bool is_computed = count == 2 && operations[1].atom == DW_OP_stack_value;
    if (count > 1 && !is_computed) return std::nullopt;
    const uint8_t atom = operations[0].atom;
    const auto offset = static_cast<int64_t>(operations[0].number);
    if (atom >= DW_OP_reg0 && atom <= DW_OP_reg15) {
      return Whereabouts{values_.before(at, static_cast<x86::Reg>(atom - DW_OP_reg0)), false};
    }
    if (atom >= DW_OP_breg0 && atom <= DW_OP_breg15) {
      return Whereabouts{values_.before(at, static_cast<x86::Reg>(atom - DW_OP_breg0)).plus(offset),
                         !is_computed};
    }
    if (atom == DW_OP_call_frame_cfa) return Whereabouts{{ValueGraph::kStack, 8}, false};
    if (atom != DW_OP_fbreg || attribute_name == DW_AT_frame_base) return std::nullopt;
    const auto base = locate(function, DW_AT_frame_base, function, at);
    return base ? std::optional(Whereabouts{base->value.plus(offset), !is_computed}) : std::nullopt;
  }

  template <typename Visit>
  void for_each_variable(Function::Index at, Visit visit) {
    std::vector<Dwarf_Die> scopes = info_.scopes_at(function_.instruction(at).address);
    for (const Dwarf_Die& scope : scopes) {
      for (Dwarf_Die& die : children_of(scope)) {
        const int tag = dwarf_tag(&die);
        if (tag != DW_TAG_variable && tag != DW_TAG_formal_parameter) continue;
        const auto type = referenced(die, DW_AT_type);
        const auto where = type ? locate(die, DW_AT_location, scopes[0], at) : std::nullopt;
        if (where) visit(die, *type, *where);
      }
    }
  }

  std::optional<TypedPlace> local_place(int64_t offset, Function::Index at) {
    std::optional<TypedPlace> found;
    for_each_variable(at, [&](Dwarf_Die& die, Dwarf_Die type, const Whereabouts& where) {
      const int64_t inside = offset - where.value.offset;
      if (!found && where.is_address && where.value.node == ValueGraph::kStack && inside >= 0 &&
          static_cast<uint64_t>(inside) < size_of(type)) {
        found = TypedPlace{type, inside, info_.qualified_name(die)};
      }
    });
    return found;
  }

  std::optional<TypedPlace> held_by_variable(Value pointer, Function::Index at) {
    std::optional<TypedPlace> best;
    for_each_variable(at, [&](Dwarf_Die&, Dwarf_Die type, const Whereabouts& where) {
      std::optional<Value> held = where.value;
      if (where.is_address) {
        held = where.value.node == ValueGraph::kStack ? values_.slot_before(at, where.value.offset)
                                                      : std::nullopt;
      }
      const auto target = held && held->node == pointer.node ? pointee_type(type) : std::nullopt;
      if (!target) return;
      const TypedPlace place = element_at(*target, pointer.offset - held->offset);
      if (!best || quality(place) > quality(*best)) best = place;
    });
    return best;
  }

  // A pointer may lead to an array of its type.
  static TypedPlace element_at(Dwarf_Die type, int64_t offset) {
    const auto size = static_cast<int64_t>(size_of(type));
    const int64_t inside = (offset % size + size) % size;
    return {type, inside, "", inside != offset};
  }

  static std::optional<TypedPlace> through_pointer(std::optional<Dwarf_Die> type, int64_t offset) {
    const auto target = type ? pointee_type(*type) : std::nullopt;
    return target ? std::optional(element_at(*target, offset)) : std::nullopt;
  }

  std::optional<TypedPlace> derived(Value pointer, Function::Index at, int depth) {
    const Node& node = values_.node(pointer.node);
    if (node.kind == Node::Kind::kLoad) {
      const auto source = place_of(node.inputs[0], node.instruction, depth + 1);
      if (auto place =
              through_pointer(source ? scalar_at(*source) : std::nullopt, pointer.offset)) {
        return place;
      }
      if (!node.stored_exactly) return std::nullopt;
      return place_of(node.inputs.back().plus(pointer.offset), at, depth + 1);
    }
    if (node.kind == Node::Kind::kResult) {
      const auto callee = info_.scopes_at(function_.instruction(node.instruction).target);
      if (callee.empty() || node.reg != format::kRax) return std::nullopt;
      return through_pointer(referenced(callee[0], DW_AT_type), pointer.offset);
    }
    const bool adds =
        node.operation == x86::Operation::kLoadAddress || node.operation == x86::Operation::kAdd;
    if (node.kind == Node::Kind::kCompute && !adds) return std::nullopt;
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

  Binary& binary_;
  DebugInfo& info_;
  const Function& function_;
  const ValueGraph& values_;
};

}  // namespace

std::optional<Variable> describe_global(Binary& binary, uint64_t address, uint64_t size,
                                        uint64_t user) {
  if (const auto place = global_place(binary, address, user)) {
    return name_place(*binary.debug_info(), *place, size);
  }
  const SymbolTable::Symbol* symbol = binary.symbols().containing(address);
  if (symbol == nullptr) return std::nullopt;
  std::string name = readable_name(symbol->name);
  if (address != symbol->address) name += fmt::format("+{}", address - symbol->address);
  return Variable{.name = name,
                  .field = name,
                  .offset = static_cast<int64_t>(address - symbol->address),
                  .owner_size = symbol->size,
                  .is_typed = false};
}

std::optional<Variable> describe_pointee(Binary& binary, const x86::Point& point, Value pointer,
                                         uint64_t size) {
  DebugInfo* info = point.module.is_runtime ? nullptr : binary.debug_info();
  if (info == nullptr) return std::nullopt;
  const auto place = TypeFinder(binary, *info, *point.function).place_of(pointer, point.index);
  return place ? std::optional(name_place(*info, *place, size)) : std::nullopt;
}

std::optional<Variable> describe_operand(Binary& binary, const x86::Point& point, int64_t skip) {
  if (point.module.is_runtime || binary.debug_info() == nullptr ||
      point.instruction().access() == nullptr)
    return std::nullopt;
  const ValueGraph& values = point.function->values();
  const auto& store = values.store(point.index);
  const auto address = point.instruction().store() != nullptr && store
                           ? store->address
                           : values.load_address(point.index);
  return address ? describe_pointee(binary, point, address->plus(skip), 1) : std::nullopt;
}

}  // namespace ptmon::decoder
