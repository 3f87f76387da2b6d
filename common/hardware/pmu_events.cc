#include "common/hardware/pmu_events.h"

#include <linux/perf_event.h>

#include "common/hardware/libpfm.h"

namespace ptmon::hardware {
namespace {

using os::Sampled;

// A hybrid processor has the last two, and an event counts only on its own kind of core.
constexpr std::array<std::string_view, 3> kCores{"cpu", "cpu_core", "cpu_atom"};

// In cycles. Faster loads hit the core's own caches, so no other core has just written them.
constexpr uint64_t kLeastLatency = 30;

// Precise enough to name the instruction itself, and not the next one.
constexpr uint64_t kPrecision = 2;

struct PebsCodes {
  std::optional<os::EventCode> loads;
  std::optional<os::EventCode> stores;
  std::optional<os::EventCode> contended_loads;
};

PebsCodes codes_from_libpfm() {
  const Libpfm libpfm;
  return {libpfm.encode({"MEM_TRANS_RETIRED:LOAD_LATENCY:ldlat=3"}),
          libpfm.encode({"MEM_INST_RETIRED:ALL_STORES", "MEM_UOPS_RETIRED:ALL_STORES"}),
          libpfm.encode({"MEM_LOAD_L3_HIT_RETIRED:XSNP_HITM", "MEM_LOAD_L3_HIT_RETIRED:XSNP_FWD",
                         "MEM_LOAD_UOPS_L3_HIT_RETIRED:XSNP_HITM"})};
}

void add_pebs(const EventSource& core, PebsCodes codes, os::SampledEvents& events) {
  const auto leader = core.event("mem-loads-aux");
  if (!codes.loads) codes.loads = core.event("mem-loads");
  if (codes.loads) core.set(*codes.loads, "ldlat", kLeastLatency);
  // Processors that need the leader also have a store event of their own, which libpfm4 misnumbers.
  if (const auto stores = core.event("mem-stores"); stores && (!codes.stores || leader))
    codes.stores = stores;

  const auto precision =
      static_cast<uint8_t>(std::min(core.number("caps/max_precise", 10), kPrecision));
  if (codes.loads) events.add({Sampled::kLoads, *codes.loads, leader, precision});
  if (codes.stores) events.add({Sampled::kStores, *codes.stores, {}, precision});
  if (codes.contended_loads)
    events.add({Sampled::kContendedLoads, *codes.contended_loads, {}, precision});
}

os::SampledEvent ibs_event(const EventSource& ibs) {
  os::SampledEvent event{Sampled::kAnyOperation, ibs.blank_event()};
  // Counting operations and not cycles keeps stalled code from getting all the samples.
  ibs.set(event.code, "cnt_ctl", 1);
  event.can_exclude_kernel = ibs.set(event.code, "swfilt", 1);
  return event;
}

}  // namespace

bool has_pmu(std::string_view devices) {
  return EventSource(devices, kCores[0]).exists() || EventSource(devices, kCores[1]).exists();
}

os::SampledEvents memory_events(std::string_view devices, bool may_load_libpfm) {
  os::SampledEvents events;
  if (const EventSource ibs(devices, "ibs_op"); ibs.exists()) {
    events.method = "IBS";
    events.add(ibs_event(ibs));
    return events;
  }
  events.method = "PEBS";
  for (const std::string_view name : kCores) {
    const EventSource core(devices, name);
    if (core.number("caps/max_precise", 10) == 0) continue;
    // libpfm4 would not say which kind of core an event is for.
    add_pebs(core, may_load_libpfm && name == kCores[0] ? codes_from_libpfm() : PebsCodes(),
             events);
  }
  return events;
}

os::SampledEvents cycle_events(std::string_view devices) {
  os::SampledEvents events;
  events.method = "cycle samples";
  for (const std::string_view name : kCores) {
    const EventSource core(devices, name);
    if (!core.exists()) continue;
    const uint64_t kind_of_core = name != kCores[0] ? core.blank_event().type : 0;
    events.add(
        {Sampled::kCycles,
         {PERF_TYPE_HARDWARE, {kind_of_core << PERF_PMU_TYPE_SHIFT | PERF_COUNT_HW_CPU_CYCLES}}});
  }
  return events;
}

}  // namespace ptmon::hardware
