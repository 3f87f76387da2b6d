#include "analysis/symbols/variables.h"

#include <fmt/core.h>

#include "analysis/symbols/pointer_types.h"

namespace ptmon::symbols {

using x86::Value;
using x86::ValueGraph;

std::string_view field_of(const Variable& variable) {
  const std::string_view field = variable.field;
  return variable.container_size != 0 ? field.substr(0, field.rfind('+')) : field;
}

std::string_view owner_of(const Variable& variable) {
  const std::string_view field = field_of(variable);
  const size_t end = field.rfind("::");
  return end != field.npos ? field.substr(0, end) : "";
}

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
  const auto place = binary.pointer_types(*point.function).place_of(pointer, point.index);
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

}  // namespace ptmon::symbols
