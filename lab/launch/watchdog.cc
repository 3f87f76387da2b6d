#include "lab/launch/watchdog.h"

#include <fmt/core.h>

#include <fstream>
#include <utility>

namespace ptmon::lab {
namespace {

using os::kMillisecond;

// Preemption makes the run depend on timing, so a thread that computes is left alone for long.
constexpr uint64_t kLongestComputation = 150 * kMillisecond;
constexpr uint64_t kRetryPeriodWhileBusy = 100 * kMillisecond;

// The letter that `ps` shows: S for a sleep in the kernel, and t or T if a thread is stopped.
char state_of(uint32_t pid, uint32_t tid) {
  std::string line;
  std::getline(std::ifstream(fmt::format("/proc/{}/task/{}/stat", pid, tid)), line);
  const size_t name_end = line.rfind(") ");
  return name_end != std::string::npos ? line[name_end + 2] : '?';
}

}  // namespace

bool Watchdog::is_stuck(uint32_t thread, uint64_t silence) const {
  const uint32_t pid = arena_.progress.pid;
  const uint32_t tid = arena_.threads[thread - 1].tid;
  if (tid == 0 || arena_.threads[thread - 1].is_parked) return false;
  if (silence >= kLongestComputation) return std::tolower(state_of(pid, tid)) != 't';
  return !arena_.progress.will_return && state_of(pid, tid) == 'S';
}

void Watchdog::notify_a_parked_thread() {
  for (SharedThread& slot : arena_.used_threads()) {
    if (slot.is_parked) return notify(slot.futex);
  }
}

uint64_t Watchdog::look(uint64_t now) {
  RunProgress& progress = arena_.progress;
  const uint64_t heartbeats = progress.heartbeats;
  const uint32_t running = progress.running;
  if (std::exchange(clock_, progress.clock.load()) != clock_) fruitless_retries_ = 0;
  if (std::exchange(heartbeats_, heartbeats) != heartbeats) {
    last_change_ = now;
  } else if (running != 0 && running <= Arena::kMostThreads) {
    if (is_stuck(running, now - last_change_)) {
      has_seen_blocking_ = true;
      progress.stuck_at = heartbeats;
      notify_a_parked_thread();
    }
  } else if (running == 0) {
    fruitless_retries_ = progress.is_stalled && !progress.should_retry ? fruitless_retries_ + 1 : 0;
    last_retry_ = 0;
  }
  if (now - last_retry_ >= kRetryPeriodWhileBusy) {
    last_retry_ = now;
    progress.should_retry = true;
    notify_a_parked_thread();
  }
  return has_seen_blocking_ ? kMillisecond / 8 : kMillisecond;
}

}  // namespace ptmon::lab
