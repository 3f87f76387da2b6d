// Decides which events of the sync rings go into a dump.
//
// The rings of 10,000 threads hold 11 million events. Their timestamps do not compress, and each
// event takes time to decode. Up to kMostEvents, a dump holds them all. Beyond that, each thread
// keeps an equal number of its first and its latest events, and all threads keep every event since
// one moment, which is as early as the budget allows. So the calls that led to a failure are whole,
// and a thread that has long been idle keeps little more than how it began and how it came to wait.
//
// Signal-safe. The threads may be running meanwhile.
#pragma once

#include <array>
#include <cstdint>

#include "collector/state/thread_table.h"

namespace ptmon::collector {

class CallBudget {
 public:
  static constexpr uint64_t kMostEvents = 512UL * 1024;

  // Sequence numbers. The events from `begin` up to `end` are left out.
  struct Cut {
    uint64_t begin = 0;
    uint64_t end = 0;
  };

  void start(const ThreadTable& table, uint64_t now);

  // Call it at most once for each thread.
  Cut cut_for(const SyncRing& ring);

  // How many events the rings hold.
  [[nodiscard]] uint64_t wanted() const { return wanted_; }
  [[nodiscard]] bool is_exceeded() const { return wanted_ > kMostEvents; }
  // The moment since which all events are kept, or 0.
  [[nodiscard]] uint64_t recent_since() const { return recent_since_; }

 private:
  // Returns the first bin that no longer fits `room`, and takes the earlier ones off it. `bin_of`
  // gives the bin for an event's age.
  template <typename BinOf>
  size_t fill_bins(const ThreadTable& table, uint64_t now, uint64_t& room, BinOf bin_of);

  uint64_t wanted_ = 0;
  uint64_t recent_since_ = 0;
  uint64_t first_for_each_ = 0;
  uint64_t latest_for_each_ = 0;
  uint64_t recent_left_ = 0;
  std::array<uint32_t, 1024> bins_{};
};

}  // namespace ptmon::collector
