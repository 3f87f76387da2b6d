#include "collector/recover/patience.h"

#include <algorithm>

#include "common/os/syscall.h"

namespace ptmon::collector {
namespace {

using os::kMicrosecond;
using os::kMillisecond;

constexpr uint64_t kFirstPause = 50 * kMicrosecond;
constexpr uint64_t kLongestBlindPause = 400 * kMicrosecond;
constexpr uint64_t kLongestPause = 16 * kMillisecond;

// Far more than a region without a loop takes, with the signal that ends it.
constexpr uint64_t kLongInterlude = 250 * kMicrosecond;

// Over thousands of attempts, an interrupt is bound to look like progress. So once a failure has
// lasted, or if nothing has changed that could end it, only a much longer interlude counts.
constexpr uint64_t kLastingFailure = 25 * kMillisecond;
constexpr uint64_t kVeryLongInterlude = 5 * kMillisecond;

}  // namespace

bool Patience::shows_progress(const Interlude& interlude, uint64_t time) const {
  if (interlude.has_other_state || interlude.made_other_calls) return true;
  const bool has_lasted =
      interlude.has_same_inputs || time - interlude.wall_time > started_at_ + kLastingFailure;
  if (interlude.blocked && (!has_lasted || interlude.wall_time > kVeryLongInterlude)) return true;
  return !interlude.region_has_loop &&
         interlude.cpu_time > (has_lasted ? kVeryLongInterlude : kLongInterlude);
}

bool Patience::has_run_out(uint64_t time, uint64_t limit) const {
  return attempts_ >= 2 && time >= started_at_ + excused_ + limit;
}

uint64_t Patience::next_pause(bool sees_inputs) {
  return std::min(kFirstPause << std::min(attempts_++, 16U),
                  sees_inputs ? kLongestPause : kLongestBlindPause);
}

}  // namespace ptmon::collector
