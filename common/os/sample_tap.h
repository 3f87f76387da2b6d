// PMU events on one thread of this process. Nothing here allocates.
#pragma once

#include <array>
#include <optional>
#include <span>
#include <string_view>

#include "common/format/hardware.h"
#include "common/os/perf_event.h"

namespace ptmon::os {

// The fields `type`, `config`, `config1` and `config2` of perf_event_attr.
struct EventCode {
  uint32_t type = 0;
  std::array<uint64_t, 3> config{};

  void copy_to(perf_event_attr& attributes) const;
};

enum class Sampled : uint8_t { kLoads, kStores, kContendedLoads, kAnyOperation, kCycles };

struct SampledEvent {
  Sampled what = Sampled::kCycles;
  EventCode code;
  std::optional<EventCode> leader = {};  // which some processors need beside it
  uint8_t precision = 0;
  bool can_exclude_kernel = true;

  // The nearest period that the hardware takes, and that does not fall in step with a loop.
  [[nodiscard]] uint64_t usable_period(uint64_t period) const;
};

class SampledEvents {
 public:
  static constexpr size_t kMost = 4;

  std::string_view method;  // in words

  void add(const SampledEvent& event) {
    if (count_ < kMost) events_[count_++] = event;
  }
  [[nodiscard]] std::span<const SampledEvent> all() const {
    return std::span(events_).first(count_);
  }

 private:
  std::array<SampledEvent, kMost> events_{};
  size_t count_ = 0;
};

// Plain data: call close. Only `take` may be called by a thread that lacks its descriptors.
class SampleTap {
 public:
  // The kernel stops an event after so many samples that have not been taken.
  static constexpr uint32_t kAllowance = 16;
  static constexpr size_t kMostDescriptors = SampledEvents::kMost + 1;

  // Adds an event, which runs at once. Returns 0 or an error number.
  int add(const SampledEvent& event, uint32_t tid, uint64_t period);
  void close();

  void set_period(size_t event, uint64_t period) const;
  void top_up();

  // Returns the number of the event, in order of adding. Signal-safe.
  std::optional<size_t> take(format::PmuSample& sample);

 private:
  struct Counter {
    int descriptor = 0;
    int leader = 0;
    uint64_t id = 0;
    uint32_t taken = 0;
    Sampled what{};
  };

  PerfRing ring_;
  std::array<Counter, SampledEvents::kMost> counters_{};
  size_t count_ = 0;
};

}  // namespace ptmon::os
