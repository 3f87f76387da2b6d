#include "decoder/pt/trace.h"

#include <algorithm>

namespace ptmon::decoder::pt {
namespace {

// A long double holds every 64-bit count exactly.
long double slope(const format::ClockReading& a, const format::ClockReading& b) {
  return static_cast<long double>(b.time - a.time) / static_cast<long double>(b.tsc - a.tsc);
}

}  // namespace

Clock Clock::through(const std::vector<format::ClockReading>& readings) {
  constexpr uint8_t kShift = 30;
  std::vector<format::ClockReading> rising;
  for (const format::ClockReading& reading : readings) {
    if (rising.empty() || (reading.tsc > rising.back().tsc && reading.time > rising.back().time))
      rising.push_back(reading);
  }
  if (rising.size() < 2) return {};
  const long double multiplier = slope(rising.front(), rising.back()) * (1 << kShift);
  if (multiplier < 1 || multiplier > UINT32_MAX) return {};
  Clock clock{0, static_cast<uint32_t>(multiplier), kShift};
  clock.zero = rising.back().time - clock.time_of(rising.back().tsc);
  clock.readings = std::move(rising);
  return clock;
}

uint64_t Clock::time_of(uint64_t tsc) const {
  if (readings.empty()) {
    const uint64_t rest = tsc & ((uint64_t{1} << shift) - 1);
    return zero + (tsc >> shift) * multiplier + (rest * multiplier >> shift);
  }
  const auto after = std::partition_point(readings.begin() + 1, readings.end() - 1,
                                          [&](const auto& reading) { return reading.tsc < tsc; });
  const format::ClockReading& before = after[-1];
  const long double time =
      before.time + slope(before, *after) * (static_cast<long double>(tsc) - before.tsc);
  return static_cast<uint64_t>(std::clamp<long double>(time, 1, INT64_MAX));
}

}  // namespace ptmon::decoder::pt
