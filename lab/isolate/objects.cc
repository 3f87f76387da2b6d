#include "lab/isolate/objects.h"

#include <algorithm>

namespace ptmon::lab {

const LoadedModule* Objects::module_at(uint64_t address) const {
  const auto found = std::ranges::find_if(run_.modules, [&](const auto& each) {
    return address >= each.head.begin && address < each.head.end;
  });
  return found != run_.modules.end() ? &*found : nullptr;
}

symbols::Binary* Objects::binary_of(const LoadedModule& module) const {
  std::unique_ptr<symbols::Binary>& binary = binaries_[module.number];
  if (!binary && module.is_probed) {
    binary = std::make_unique<symbols::Binary>(std::make_unique<x86::Image>(module.path),
                                               module.path, symbols::SearchPaths());
  }
  return binary.get();
}

std::optional<x86::Range> Objects::at(uint64_t address, uint32_t events) const {
  if (const LoadedModule* module = module_at(address)) {
    symbols::Binary* binary = binary_of(*module);
    const uint64_t bias = module->head.bias;
    const auto* symbol = binary != nullptr ? binary->symbols().containing(address - bias) : nullptr;
    if (symbol == nullptr) return std::nullopt;
    return x86::Range{bias + symbol->address, bias + symbol->address + symbol->size};
  }
  for (size_t index = std::min<size_t>(events, run_.events.size()); index-- > 0;) {
    const Event& event = run_.events[index];
    if (event.action == Action::kAllocate && address - event.address < event.size)
      return x86::Range{event.address, event.address + event.size};
  }
  return std::nullopt;
}

bool Objects::is_on_a_stack(uint64_t address) const {
  return std::ranges::any_of(run_.threads, [&](const ThreadRecord& thread) {
    return address >= thread.stack_begin && address < thread.stack_end;
  });
}

bool Objects::is_static_variable(uint64_t address) const {
  const LoadedModule* module = module_at(address);
  const symbols::Binary* binary = module != nullptr ? binary_of(*module) : nullptr;
  return binary != nullptr && binary->image().is_variable(address - module->head.bias);
}

bool Objects::is_memory(uint64_t address, uint32_t events) const {
  return module_at(address) != nullptr || is_on_a_stack(address) || at(address, events);
}

}  // namespace ptmon::lab
