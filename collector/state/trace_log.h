// The threads' Intel PT rings, and the switch that stops them. The helper thread owns the events,
// so a failing thread asks it to stop them, and sleeps meanwhile, which leaves its own ring as it
// is. Everything here is signal-safe.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <span>

#include "collector/host/short_lock.h"
#include "collector/state/thread_table.h"
#include "common/format/hardware.h"
#include "common/os/aux_ring.h"

namespace ptmon::collector {

struct TracedThread {
  os::AuxRing ring;
  const ThreadSlot* slot = nullptr;
  uint64_t began_at = 0;
  uint64_t ended_at = 0;  // from then on the event is closed, and only the ring remains
  uint32_t thread = 0;
  int event = 0;
};

struct StoredCreator {
  format::Creator head;
  size_t stack_size = 0;
  std::array<std::byte, 2048> stack{};
};

class TraceLog {
 public:
  static constexpr size_t kMostThreads = 1024;

  // For any thread: stops every trace for at least `duration`, and waits within a limit until they
  // have stopped. The registers are those of the caller's failure.
  void stop(uint64_t duration, const format::Registers* failure = nullptr);
  // Ends that duration early.
  void release();

  // For a thread that starts another, with its own registers.
  void note_creator(const format::Creator& creator);

  // For the helper.
  [[nodiscard]] bool has_stop_request() const { return stops_asked_ != stops_served_; }
  void serve_stop_request();
  void resume_if_due();

  // Whether a new thread waits until it is traced.
  std::atomic<bool> holds_new_threads = false;
  std::atomic<uint32_t> running_threads = 0;
  std::atomic<uint64_t> locked_bytes = 0;

  // Guards creators(). `lock` would not do, since it is held while threads are being attached.
  ShortLock creators_lock;

  // The rest needs this lock.
  ShortLock lock;

  [[nodiscard]] bool is_stopped() const { return is_stopped_; }
  [[nodiscard]] format::TraceSetup setup() const;
  [[nodiscard]] std::span<const format::ClockReading> clock() const {
    return std::span(clock_).first(clock_count_);
  }
  [[nodiscard]] std::span<const format::TracePause> pauses() const {
    return std::span(pauses_).first(pause_count_);
  }
  [[nodiscard]] std::span<const StoredCreator> creators() const {
    return std::span(creators_).first(std::min(creator_count_, creators_.size()));
  }
  std::span<TracedThread> traced() { return std::span(traced_).first(traced_count_); }

  // These are for the helper again.
  void start(const format::TraceProcessor& processor, bool is_filtered);
  void add(const TracedThread& traced);
  void end(TracedThread& traced);
  void remove(TracedThread& traced);
  void read_clock();
  void stop_now();

 private:
  bool prolong_stop(uint64_t until);
  void note_pause();
  void close_event(TracedThread& traced);

  std::atomic<uint64_t> stopped_until_ = 0;  // 0 unless they are stopped, and will stay so
  std::atomic<uint32_t> stops_asked_ = 0;
  std::atomic<uint32_t> stops_served_ = 0;
  std::atomic<uint32_t> failed_thread_ = 0;
  std::atomic<uint64_t> failed_at_ = 0;
  format::TraceSetup setup_;
  bool is_stopped_ = false;

  size_t traced_count_ = 0;
  size_t clock_count_ = 0;
  size_t pause_count_ = 0;
  size_t creator_count_ = 0;
  // These are static so that the object, which the child of a fork clears, stays small.
  static inline constinit std::array<TracedThread, kMostThreads> traced_{};
  static inline constinit std::array<format::ClockReading, 64> clock_{};
  static inline constinit std::array<format::TracePause, 16> pauses_{};
  static inline constinit std::array<StoredCreator, 4> creators_{};  // the first, and the latest
};

extern constinit TraceLog trace_log;

// Long enough for the thread to come to its dump or its next retry.
inline constexpr uint64_t kStopForFailure = 20 * os::kMillisecond;

}  // namespace ptmon::collector
