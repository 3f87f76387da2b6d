#include "decoder/addresses/code_cache.h"

#include <algorithm>

namespace ptmon::decoder::addresses {

CodeCache::CodeCache(Snapshot& snapshot) : snapshot_(snapshot) {
  for (const Dump::Module& module : snapshot.dump().modules) {
    if (module.head.unloaded_at != 0) unloadings_.push_back(module.head.unloaded_at);
  }
  std::sort(unloadings_.begin(), unloadings_.end());
  by_address_.resize(unloadings_.size() + 1);
}

const Code* CodeCache::at(uint64_t address, uint64_t time) {
  auto& known = by_address_[static_cast<size_t>(
      std::lower_bound(unloadings_.begin(), unloadings_.end(), time) - unloadings_.begin())];
  const auto found = known.find(address);
  return found != known.end() ? found->second : known[address] = decode(address, time);
}

const Code* CodeCache::decode(uint64_t address, uint64_t time) {
  snapshot_.set_time(time);
  const auto module = snapshot_.module_at(address);
  const bool is_in_monitor = snapshot_.is_in_monitor(address);
  snapshot_.set_time(format::kForever);
  const auto instruction =
      module ? x86::decode_exactly(module->image->bytes_at(address - module->bias), address)
             : std::nullopt;
  if (!module || !instruction) return nullptr;
  Code code{*instruction, time, static_cast<uint32_t>(all_.size()), Owner::kProgram, {}};
  if (module->is_runtime) {
    code.owner = is_in_monitor ? Owner::kMonitor : Owner::kRuntime;
  } else if (instruction->flow == x86::Flow::kCall || instruction->flow == x86::Flow::kJump) {
    if (const auto in_file = module->image->instruction_at(address - module->bias))
      code.import = module->image->import_reached_by(*in_file);
    code.effect = x86::effect_of(code.import);
  }
  return &all_.emplace_back(code);
}

}  // namespace ptmon::decoder::addresses
