#include "common/os/source_check.h"

#include <algorithm>
#include <cerrno>

#include "common/os/perf_event.h"
#include "common/os/text.h"

namespace ptmon::os {
namespace {

uint32_t count_samples(PerfRing& ring) {
  uint32_t count = 0;
  for (PerfSample sample; ring.take(sample, {});) ++count;
  return count;
}

}  // namespace

SourceCheck check_watchpoints() {
  constexpr uint32_t kStores = 6;
  volatile uint64_t canary = 0;
  const Descriptor event = open_breakpoint(0, reinterpret_cast<uint64_t>(&canary), sizeof canary,
                                           format::WatchMode::kWriteOnly, 0);
  if (!event.valid()) return {.error = event.error()};
  PerfRing ring;
  if (const int error = ring.map(event.get()); error != 0) return {.error = error};
  allow_samples(event.get(), kStores);

  std::array<uint64_t, kStores> costs{};
  for (uint64_t& cost : costs) {
    const uint64_t before = now();
    canary = before;
    cost = now() - before;
  }
  const uint32_t hits = count_samples(ring);
  ring.unmap();
  if (hits != kStores) return {.error = SourceCheck::kSilent};
  std::nth_element(costs.begin(), costs.begin() + kStores / 2, costs.end());
  return {.cost = static_cast<uint32_t>(std::min(costs[kStores / 2], kMillisecond))};
}

SourceCheck check_timer() {
  const Descriptor event = open_timer(0, 200 * kMicrosecond);
  if (!event.valid()) return {.error = event.error()};
  PerfRing ring;
  if (const int error = ring.map(event.get()); error != 0) return {.error = error};
  enable(event.get());
  const uint64_t deadline = now() + 500 * kMillisecond;
  while (ring.next_time() == format::kForever && now() < deadline) {
  }
  const bool delivered = count_samples(ring) > 0;
  ring.unmap();
  return {.error = delivered ? 0 : SourceCheck::kSilent};
}

const char* describe_failure(const SourceCheck& check) {
  switch (check.error) {
    case SourceCheck::kSilent: return "the event opened but never fired";
    case SourceCheck::kKilledByFilter: return "a seccomp filter forbids perf_event_open";
    case SourceCheck::kUntriedFilter:
      return "a seccomp filter may forbid perf_event_open, and is tried only if PTMON_SOURCES "
             "names the source";
    case SourceCheck::kAbsent: return "this processor or hypervisor does not offer it";
    case SourceCheck::kNoLockedMemory: return "the limit on locked memory is reached";
    case EBUSY: return "another tool is using it";
    case EACCES:
    case EPERM: return "perf_event_open is denied";
    case ENOSYS: return "perf_event_open does not exist here";
    case ENOSPC: return "another tool holds the debug registers";
    default: return error_text(check.error).data();
  }
}

}  // namespace ptmon::os
