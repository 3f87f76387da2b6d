
#include <algorithm>

#include "common/hardware/pmu_events.h"

namespace ptmon::hardware {
namespace {

constexpr uint64_t kPeriod = 2'000;
constexpr unsigned kStoresARound = 256;
constexpr unsigned kMostRounds = 400;

// A cycle sample has no address, but the loop keeps the variable's in a register.
bool names(const format::PmuSample& sample, uint64_t address) {
  const auto& registers = sample.registers.values;
  return sample.address == address ||
         std::find(registers.begin(), registers.end(), address) != registers.end();
}

bool samples_known_loop(os::SampleTap& tap) {
  uint64_t canary = 0;
  for (unsigned round = 0; round < kMostRounds; ++round) {
    for (unsigned i = 0; i < kStoresARound; ++i)
      asm volatile("incq (%0)" : : "r"(&canary) : "memory");
    for (format::PmuSample sample; tap.take(sample);) {
      if (names(sample, reinterpret_cast<uint64_t>(&canary))) return true;
    }
    tap.top_up();
  }
  return false;
}

PmuTrial try_events(const os::SampledEvents& offered) {
  PmuTrial trial;
  trial.events.method = offered.method;
  trial.check.error = os::SourceCheck::kAbsent;
  os::SampleTap tap;
  for (const os::SampledEvent& event : offered.all()) {
    trial.check.error = tap.add(event, 0, kPeriod);
    if (trial.check.works()) trial.events.add(event);
  }
  if (!trial.events.all().empty())
    trial.check.error = samples_known_loop(tap) ? 0 : os::SourceCheck::kSilent;
  tap.close();
  return trial;
}

}  // namespace

PmuTrial try_pmu(const os::SampledEvents& memory_events) {
  const PmuTrial memory = try_events(memory_events);
  if (memory.check.works()) return memory;
  PmuTrial cycles = try_events(cycle_events());
  if (memory.check.error != os::SourceCheck::kAbsent) cycles.memory_check = memory.check;
  return cycles;
}

}  // namespace ptmon::hardware
