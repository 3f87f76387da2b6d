#include "common/hardware/pmu_events.h"

#include <dlfcn.h>
#include <perfmon/pfmlib_perf_event.h>

namespace ptmon::hardware {
namespace {

using os::Sampled;

// A hybrid processor has the last two, and an event counts only on its own kind of core.
constexpr std::array<std::string_view, 3> kCores{"cpu", "cpu_core", "cpu_atom"};

// PERF_PMU_TYPE_SHIFT, which the copy of <linux/perf_event.h> in libpfm4 may lack.
constexpr unsigned kPmuTypeShift = 32;

// In cycles. Faster loads hit the core's own caches, so no other core has just written them.
constexpr uint64_t kLeastLatency = 30;

// Precise enough to name the instruction itself, and not the next one.
constexpr uint64_t kPrecision = 2;

struct PebsCodes {
  std::optional<os::EventCode> loads;
  std::optional<os::EventCode> stores;
  std::optional<os::EventCode> contended_loads;
};

template <typename Function>
Function* find_function(void* library, const char* name) {
  return reinterpret_cast<Function*>(dlsym(library, name));
}

// Returns the code of the first of the names that this processor has.
std::optional<os::EventCode> encode(void* libpfm, std::initializer_list<const char*> names) {
  const auto encode_event =
      find_function<decltype(pfm_get_os_event_encoding)>(libpfm, "pfm_get_os_event_encoding");
  if (encode_event == nullptr) return std::nullopt;
  for (const char* name : names) {
    perf_event_attr attributes{};
    pfm_perf_encode_arg_t request{};
    request.attr = &attributes;
    request.size = sizeof request;
    if (encode_event(name, PFM_PLM3, PFM_OS_PERF_EVENT, &request) == PFM_SUCCESS)
      return os::EventCode{attributes.type,
                           {attributes.config, attributes.config1, attributes.config2}};
  }
  return std::nullopt;
}

// The tables of libpfm4 take megabytes, so it is loaded only for this call. It is not used in a
// process that has it already, whose state it would disturb.
PebsCodes codes_from_libpfm() {
  constexpr const char* kLibrary = "libpfm.so.4";
  if (void* loaded = dlopen(kLibrary, RTLD_LAZY | RTLD_NOLOAD)) {
    dlclose(loaded);
    return {};
  }
  void* libpfm = dlopen(kLibrary, RTLD_NOW | RTLD_LOCAL);
  if (libpfm == nullptr) return {};
  PebsCodes codes;
  const auto initialize = find_function<decltype(pfm_initialize)>(libpfm, "pfm_initialize");
  if (initialize != nullptr && initialize() == PFM_SUCCESS) {
    codes = {
        encode(libpfm, {"MEM_TRANS_RETIRED:LOAD_LATENCY:ldlat=3"}),
        encode(libpfm, {"MEM_INST_RETIRED:ALL_STORES", "MEM_UOPS_RETIRED:ALL_STORES"}),
        encode(libpfm, {"MEM_LOAD_L3_HIT_RETIRED:XSNP_HITM", "MEM_LOAD_L3_HIT_RETIRED:XSNP_FWD",
                        "MEM_LOAD_UOPS_L3_HIT_RETIRED:XSNP_HITM"})};
    if (const auto terminate = find_function<decltype(pfm_terminate)>(libpfm, "pfm_terminate"))
      terminate();
  }
  dlclose(libpfm);
  return codes;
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
    events.add({Sampled::kCycles,
                {PERF_TYPE_HARDWARE, {kind_of_core << kPmuTypeShift | PERF_COUNT_HW_CPU_CYCLES}}});
  }
  return events;
}

}  // namespace ptmon::hardware
