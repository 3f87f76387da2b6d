#include "analysis/x86/address_space.h"

#include "common/binary/library_calls.h"

namespace ptmon::x86 {

std::optional<Point> AddressSpace::point_at(uint64_t address) const {
  const auto module = module_at(address);
  if (!module) return std::nullopt;
  const Function* function = module->image->function_containing(address - module->bias);
  const auto index =
      function != nullptr ? function->index_at(address - module->bias) : std::nullopt;
  if (!index) return std::nullopt;
  return Point{*module, function, *index};
}

std::optional<Point> AddressSpace::callee_of(const Point& call) const {
  std::optional<uint64_t> target;
  if (const std::string_view import = call.import(); !import.empty()) {
    // Whoever implements malloc, it is not a function to look into.
    if (effect_of(import) == CallEffect::kUnknown) target = find_export(import);
  } else if (call.instruction().target != 0) {
    target = call.module.bias + call.instruction().target;
  }
  const auto module = target ? module_at(*target) : std::nullopt;
  return module && !module->is_runtime ? point_at(*target) : std::nullopt;
}

}  // namespace ptmon::x86
