#include "lab/launch/watchdog.h"

#include <algorithm>

#include "lab/launch/process.h"
#include "lab/protocol/bell.h"

namespace ptmon::lab {
namespace {

using os::kMillisecond;

// Taking a turn away makes the run depend on timing, so a thread that computes keeps it for long.
constexpr uint64_t kLongestComputation = 150 * kMillisecond;
constexpr uint64_t kRetryPeriodWhileBusy = 100 * kMillisecond;

}  // namespace

bool Watchdog::is_stuck(uint32_t thread, uint64_t silence) const {
  const auto pid = static_cast<pid_t>(arena_.progress.pid.load());
  const auto tid = static_cast<pid_t>(arena_.threads[thread - 1].tid.load());
  if (tid == 0 || arena_.threads[thread - 1].is_parked) return false;
  if (silence >= kLongestComputation) return !is_stopped(pid, tid);
  return !arena_.progress.will_return && is_asleep(pid, tid);
}

void Watchdog::ring_a_parked_thread() {
  const size_t count = std::min<size_t>(arena_.progress.threads, Arena::kMostThreads);
  for (ThreadSlot& slot : std::span(arena_.threads).first(count)) {
    if (slot.is_parked) return ring(slot.gate);
  }
}

uint64_t Watchdog::look(uint64_t now) {
  Progress& progress = arena_.progress;
  const uint64_t beats = progress.beats;
  const uint32_t running = progress.running;
  if (std::exchange(clock_, progress.clock.load()) != clock_) fruitless_retries_ = 0;
  if (std::exchange(beats_, beats) != beats) {
    last_change_ = now;
  } else if (running != 0 && running <= Arena::kMostThreads) {
    if (is_stuck(running, now - last_change_)) {
      has_seen_blocking_ = true;
      progress.stuck_at = beats;
      ring_a_parked_thread();
    }
  } else if (running == 0) {
    fruitless_retries_ = progress.is_stalled && !progress.should_retry ? fruitless_retries_ + 1 : 0;
    last_retry_ = 0;
  }
  if (now - last_retry_ >= kRetryPeriodWhileBusy) {
    last_retry_ = now;
    progress.should_retry = true;
    ring_a_parked_thread();
  }
  return has_seen_blocking_ ? kMillisecond / 8 : kMillisecond;
}

}  // namespace ptmon::lab
