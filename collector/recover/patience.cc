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
// lasted, or where the inputs cannot be seen, only a longer interlude counts. It takes a far longer
// one if nothing has changed that could have ended the failure.
constexpr uint64_t kLastingFailure = 25 * kMillisecond;
constexpr uint64_t kLongerInterlude = 5 * kMillisecond;
constexpr uint64_t kLongestInterlude = 250 * kMillisecond;

}  // namespace

bool Patience::shows_progress(const Interlude& interlude, uint64_t time) const {
  if (interlude.has_other_state) return true;
  uint64_t least =
      time - interlude.wall_time > started_at_ + kLastingFailure ? kLongerInterlude : 0;
  if (!interlude.sees_inputs) least = kLongerInterlude;
  if (interlude.has_same_inputs) least = kLongestInterlude;
  if (interlude.made_other_calls && (!interlude.has_same_inputs || interlude.wall_time > least))
    return true;
  return (interlude.blocked && interlude.wall_time > least) ||
         (!interlude.region_has_loop && interlude.cpu_time > std::max(least, kLongInterlude));
}

bool Patience::is_new_site(uint64_t site) {
  // A full list takes no more, so that failures which take turns still run out of time.
  return !sites_.contains(site) && sites_.add(site);
}

bool Patience::has_run_out(uint64_t time, uint64_t limit) const {
  return attempts_ >= 2 && time >= started_at_ + excused_ + limit;
}

uint64_t Patience::next_pause(bool sees_inputs) {
  return std::min(kFirstPause << std::min(attempts_++, 16U),
                  sees_inputs ? kLongestPause : kLongestBlindPause);
}

}  // namespace ptmon::collector
