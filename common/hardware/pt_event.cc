#include "common/hardware/pt_event.h"

#include <cpuid.h>
#include <linux/perf_event.h>
#include <sys/resource.h>

namespace ptmon::hardware {
namespace {

// An MTC packet every 8 ticks of the crystal, or a third of a microsecond.
constexpr unsigned kMtcPeriod = 3;
// A CYC packet at most every 512 cycles. One for each branch packet would halve the history.
constexpr unsigned kCycThreshold = 10;
// A PSB every 2 KB: what comes before a wrapped ring's first one is lost.
constexpr unsigned kPsbPeriod = 0;

// The value nearest to the wanted one whose bit is set.
std::optional<unsigned> nearest_allowed(uint64_t mask, unsigned wanted) {
  constexpr unsigned kValues = 16;
  for (unsigned distance = 0; distance < kValues; ++distance) {
    for (const unsigned value : {wanted + distance, wanted - distance}) {
      if (value < kValues && (mask >> value & 1) != 0) return value;
    }
  }
  return std::nullopt;
}

void identify(format::TraceProcessor& processor) {
  std::array<unsigned, 4> words{};
  __cpuid(0, words[0], words[1], words[2], words[3]);
  if (words[1] != signature_INTEL_ebx) return;
  __cpuid(1, words[0], words[1], words[2], words[3]);
  const unsigned family = words[0] >> 8 & 0xf;
  processor.family = static_cast<uint16_t>(family + (family == 0xf ? words[0] >> 20 & 0xff : 0));
  processor.model = static_cast<uint8_t>((words[0] >> 4 & 0xf) | (words[0] >> 12 & 0xf0));
  processor.stepping = words[0] & 0xf;
}

void add_timing(const EventSource& source, PtEvent& event) {
  format::TraceProcessor& processor = event.processor;
  processor.nominal_ratio = static_cast<uint8_t>(source.number("max_nonturbo_ratio", 10));
  const os::Text<256> text = source.read("tsc_art_ratio");
  std::string_view ratio = text.view();
  for (uint32_t* part : {&processor.tsc_per_ctc_numerator, &processor.tsc_per_ctc_denominator})
    *part = static_cast<uint32_t>(os::parse_number(os::take_item(ratio, ':'), 10).value_or(0));

  const auto choose = [&](std::string_view field, std::string_view mask, unsigned wanted) {
    const auto value = nearest_allowed(source.number(mask, 16), wanted);
    return value && source.set(event.code, field, *value) ? value : std::nullopt;
  };
  // Without the ratio, MTC packets cannot be turned into times.
  if (source.number("caps/mtc", 16) != 0 && processor.tsc_per_ctc_numerator != 0 &&
      processor.tsc_per_ctc_denominator != 0) {
    const auto period = choose("mtc_period", "caps/mtc_periods", kMtcPeriod);
    processor.has_mtc = period && source.set(event.code, "mtc", 1) ? 1 : 0;
    processor.mtc_period = static_cast<uint8_t>(period.value_or(0));
  }
  if (source.number("caps/psb_cyc", 16) == 0) return;
  choose("psb_period", "caps/psb_periods", kPsbPeriod);
  // Cycles become times only by comparison with MTC packets.
  if (processor.has_mtc != 0 && choose("cyc_thresh", "caps/cycle_thresholds", kCycThreshold))
    processor.has_cyc = source.set(event.code, "cyc", 1) ? 1 : 0;
}

// The list is like "0-3,8-11".
uint64_t count_online_cpus() {
  const os::Text<256> text = read_line("/sys/devices/system/cpu/online");
  uint64_t count = 0;
  for (std::string_view list = text.view(); !list.empty();) {
    std::string_view range = os::take_item(list, ',');
    const uint64_t first = os::parse_number(os::take_item(range, '-'), 10).value_or(0);
    count += std::max(os::parse_number(range, 10).value_or(0), first) - first + 1;
  }
  return count;
}

}  // namespace

std::optional<PtEvent> PtEvent::find(std::string_view devices) {
  const EventSource source(devices, "intel_pt");
  PtEvent event{source.blank_event(), {}, {}};
  if (!source.exists() || !source.set(event.code, "tsc", 1)) return std::nullopt;
  // Kernels that lack these two always trace branches.
  if (source.set(event.code, "pt", 1)) source.set(event.code, "branch", 1);
  add_timing(source, event);
  identify(event.processor);
  // A decoder cannot follow the stack of calls through code that is filtered out.
  event.code_for_filters = event.code;
  source.set(event.code_for_filters, "noretcomp", 1);
  event.most_filters = static_cast<unsigned>(source.number("nr_addr_filters", 10));
  return event;
}

os::Descriptor PtEvent::open(uint32_t tid, bool is_for_filters) const {
  perf_event_attr attributes{};
  (is_for_filters ? code_for_filters : code).copy_to(attributes);
  attributes.exclude_kernel = 1;
  attributes.exclude_hv = 1;
  return os::open_event(attributes, tid);
}

int set_address_filters(int event, const char* filters) {
  return static_cast<int>(-os::sys(SYS_ioctl, event, PERF_EVENT_IOC_SET_FILTER, filters));
}

LockedMemoryLimits locked_memory_limits() {
  rlimit limit{};
  os::sys(SYS_getrlimit, RLIMIT_MEMLOCK, &limit);
  const auto kilobytes =
      os::parse_number(read_line("/proc/sys/kernel/perf_event_mlock_kb").view(), 10);
  return {kilobytes.value_or(0) * 1024 * count_online_cpus(), limit.rlim_cur};
}

}  // namespace ptmon::hardware
