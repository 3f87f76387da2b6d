#include "tests/support/machine/event_rules.h"

#include <cerrno>
#include <cinttypes>
#include <fstream>
#include <sstream>

namespace ptmon::testing {
namespace {

namespace fs = std::filesystem;
using Kind = PerfEvent::Kind;

uint64_t number_in(const fs::path& file, bool is_hexadecimal = false) {
  uint64_t value = 0;
  std::ifstream(file) >> (is_hexadecimal ? std::hex : std::dec) >> value;
  return value;
}

bool is_valid_trace(const fs::path& device, const perf_event_attr& event) {
  const auto field = [&](unsigned low, unsigned bits) {
    return event.config >> low & ((1U << bits) - 1);
  };
  const auto allows = [&](const char* capability, uint64_t value) {
    return (number_in(device / "caps" / capability, true) >> value & 1) != 0;
  };
  if (field(13, 1) != field(0, 1) || field(10, 1) == 0 || event.exclude_kernel == 0 ||
      event.inherit != 0)
    return false;
  if ((field(1, 1) | field(19, 4) | field(24, 4)) != 0 && !allows("psb_cyc", 0)) return false;
  if (field(19, 4) != 0 && !allows("cycle_thresholds", field(19, 4))) return false;
  if (field(24, 4) != 0 && !allows("psb_periods", field(24, 4))) return false;
  return (field(9, 1) | field(14, 4)) == 0 ||
         (allows("mtc", 0) && allows("mtc_periods", field(14, 4)));
}

// For a user without privileges.
Verdict judge_ibs(const fs::path& device, const perf_event_attr& event) {
  const bool filters = fs::exists(device / "format/swfilt") && (event.config2 & 1) != 0;
  if (event.exclude_kernel == 0) return {EACCES};
  const bool is_valid =
      filters && event.exclude_hv == 0 && event.exclude_guest == 0 && event.sample_period % 16 == 0;
  return {is_valid ? 0 : EINVAL, Kind::kOperations};
}

Verdict judge_core(const fs::path& device, const perf_event_attr& event, const PerfEvent* leader) {
  constexpr uint64_t kAuxiliary = 0x8203;
  if (event.precise_ip > number_in(device / "caps/max_precise")) return {EOPNOTSUPP};
  if (event.config == 0x1cd && fs::exists(device / "events/mem-loads-aux") &&
      (leader == nullptr || leader->attributes.config != kAuxiliary))
    return {ENODATA};
  if (event.precise_ip == 0) return {0, Kind::kSilent};
  if (event.config == 0x1cd) return {0, Kind::kLoads};
  if (event.config == 0x4d2) return {0, Kind::kContendedLoads};
  return {event.config == 0x82d0 || event.config == 0x2cd ? 0 : EINVAL, Kind::kStores};
}

// Linux takes the first mapping of the file that the range touches, at either end.
x86::Range apply_filter(uint32_t tid, uint64_t offset, uint64_t size, const fs::path& file) {
  std::ifstream maps("/proc/" + std::to_string(tid) + "/maps");
  for (std::string line; std::getline(maps, line);) {
    uint64_t begin = 0;
    uint64_t end = 0;
    uint64_t mapped = 0;
    std::error_code ignored;
    if (std::sscanf(line.c_str(), "%" SCNx64 "-%" SCNx64 " %*s %" SCNx64, &begin, &end, &mapped) !=
            3 ||
        line.find('/') == std::string::npos ||
        !fs::equivalent(line.substr(line.find('/')), file, ignored) ||
        offset > mapped + (end - begin) || offset + size < mapped) {
      continue;
    }
    return {begin + std::max(offset, mapped) - mapped,
            std::min(end, begin + offset + size - mapped)};
  }
  return {};
}

}  // namespace

Verdict judge_event(const fs::path& devices, const perf_event_attr& attributes,
                    const PerfEvent* leader) {
  if (attributes.type == PERF_TYPE_BREAKPOINT) return {0, Kind::kBreakpoint};
  if (attributes.type == PERF_TYPE_SOFTWARE) return {0, Kind::kSilent};
  if (attributes.type == PERF_TYPE_HARDWARE) return {0, Kind::kCycles};
  for (const fs::path& device : fs::directory_iterator(devices)) {
    if (number_in(device / "type") != attributes.type) continue;
    if (device.filename() == "intel_pt")
      return {is_valid_trace(device, attributes) ? 0 : EINVAL, Kind::kTrace};
    if (device.filename() == "ibs_op") return judge_ibs(device, attributes);
    // Every thread runs on a large core.
    return device.filename() == "cpu_atom" ? Verdict() : judge_core(device, attributes, leader);
  }
  return {ENOENT};
}

std::optional<std::vector<x86::Range>> apply_filters(const fs::path& devices, uint32_t tid,
                                                     const std::string& filters) {
  std::vector<x86::Range> ranges;
  std::istringstream list(filters);
  for (std::string item; std::getline(list, item, ',');) {
    uint64_t offset = 0;
    uint64_t size = 0;
    if (std::sscanf(item.c_str(), "filter %" SCNx64 "/%" SCNx64 "@", &offset, &size) != 2)
      return std::nullopt;
    const std::string file = item.substr(item.find('@') + 1);
    ranges.push_back(
        apply_filter(tid, offset, size,
                     file == "/proc/self/exe" ? "/proc/" + std::to_string(tid) + "/exe" : file));
  }
  return ranges.size() <= number_in(devices / "intel_pt/nr_addr_filters") ? std::optional(ranges)
                                                                          : std::nullopt;
}

}  // namespace ptmon::testing
