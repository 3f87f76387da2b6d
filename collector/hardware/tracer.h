#pragma once

#include <optional>

#include "collector/hardware/address_filters.h"
#include "collector/hardware/ring_shares.h"
#include "collector/state/trace_log.h"
#include "collector/watch/governor.h"
#include "common/hardware/pt_event.h"

namespace ptmon::collector {

// The `pt` source: gives each thread a ring, within the locked memory. For the helper thread.
class Tracer {
 public:
  explicit Tracer(Account& account);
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

  Account& account_;
  std::optional<hardware::PtEvent> event_;
  std::optional<RingShares> shares_;
  AddressFilters filters_;
  uint64_t next_attempt_ = 0;
  uint32_t threads_seen_ = 0;
  uint64_t next_clock_reading_ = 0;
};

}  // namespace ptmon::collector
