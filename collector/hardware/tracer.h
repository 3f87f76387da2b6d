#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "collector/state/trace_log.h"
#include "collector/watch/governor.h"
#include "common/hardware/pt_event.h"
#include "common/os/aux_ring.h"

namespace ptmon::collector {

// Shares locked memory out among the threads' trace rings. It is arithmetic on plain data.
class RingShares {
 public:
  static constexpr uint64_t kSmallestRing = 16UL * 1024;

  // All of a user's rings count against the limit that its io_uring and RDMA buffers must fit in.
  // So unless an operator has asked for tracing, only a small part of that limit is taken.
  static uint64_t allowance(const hardware::LockedMemoryLimits& limits, bool is_asked_for) {
    return is_asked_for ? limits.for_rings / 2 + limits.resource_limit / 2
                        : limits.resource_limit / 8;
  }

  RingShares(uint64_t allowed, uint64_t largest_ring)
      : total_(std::min(allowed, std::max(kLargestTotal, 4 * largest_ring))),
        largest_ring_(std::max(std::bit_floor(largest_ring), kSmallestRing)) {}

  // With room for one more, so that a thread that has just ended can keep its ring.
  [[nodiscard]] uint64_t ring_for(uint64_t thread_count) const {
    const uint64_t share = total_ / (thread_count + 1);
    return std::clamp(std::bit_floor(share - std::min(share, os::AuxRing::kHeaderBytes)),
                      kSmallestRing, largest_ring_);
  }

  [[nodiscard]] bool has_room(uint64_t locked, uint64_t ring) const {
    return locked + os::AuxRing::kHeaderBytes + ring <= total_;
  }

  // Other processes share the user's allowance, so the kernel may give less than it promised.
  void note_refusal(uint64_t locked, uint64_t ring) {
    total_ = std::min(total_, locked + os::AuxRing::kHeaderBytes + ring - 1);
  }

 private:
  static constexpr uint64_t kLargestTotal = 32UL << 20;

  uint64_t total_;
  uint64_t largest_ring_;
};

struct AddressFilters {
  std::string ranges;   // in the kernel's syntax; empty to trace everything
  std::string problem;  // why the list could not be used
};

// The `pt` source: gives each thread a ring, within the locked memory. For the helper thread.
class Tracer {
 public:
  explicit Tracer(TokenBucket& bucket);
  Tracer(const Tracer&) = delete;
  Tracer& operator=(const Tracer&) = delete;
  ~Tracer() { shut_down(true); }

  // False where there is no Intel PT, or it has been refused for good.
  [[nodiscard]] bool is_available() const { return event_.has_value(); }

  // Whether a thread has come or gone, or lacks a ring that it could now get.
  [[nodiscard]] bool lags_behind_threads() const;
  void follow_threads();
  void keep_up();

  // The rings stay, for a dump that may follow, unless a seccomp filter may punish stopping them.
  void shut_down(bool may_use_events);

 private:
  void start();
  void retire_ended_threads();
  void attach_threads();
  int attach(const ThreadSlot& thread);
  int open_ring(const ThreadSlot& thread, uint64_t bytes);
  bool make_room(uint64_t bytes);
  void give_up_filters(std::string_view problem);
  void note_failure(int error);
  [[nodiscard]] bool may_attach() const;

  TokenBucket& bucket_;
  std::optional<hardware::PtEvent> event_;
  std::optional<RingShares> shares_;
  AddressFilters filters_;
  uint64_t next_attempt_ = 0;
  uint32_t threads_seen_ = 0;
  uint64_t next_clock_reading_ = 0;
};

}  // namespace ptmon::collector
