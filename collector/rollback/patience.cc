#include "collector/rollback/patience.h"

#include <algorithm>

#include "common/os/syscall.h"

namespace ptmon::collector {
namespace {

using os::kMicrosecond;
using os::kMillisecond;

constexpr uint64_t kFirstPause = 50 * kMicrosecond;
constexpr uint64_t kLongestBlindPause = 400 * kMicrosecond;
constexpr uint64_t kLongestPause = 16 * kMillisecond;

// Both are far more than a region without a loop takes, with the signal that ends it. The second is
// so even under an emulator.
constexpr uint64_t kLongInterlude = 250 * kMicrosecond;
constexpr uint64_t kVeryLongInterlude = 5 * kMillisecond;

// A region whose loop has once ended this soon gives a signal hardly more time than one without.
constexpr uint64_t kBriefInterlude = 50 * kMicrosecond;

// A thread that runs for a quarter of the time keeps its failure from running out.
constexpr uint64_t kRefundPerTimeRun = 4;

// It pays for a short failure in a busy loop, and is little beside the thousands of attempts that
// pass before a signal happens to come within a region.
constexpr uint64_t kRefundForCalls = 10 * kMillisecond;

}  // namespace

bool Patience::proves_progress(const Interlude& interlude) {
  return interlude.has_other_state || (interlude.made_other_calls && !interlude.host_has_handlers);
}

// A handler can account for anything, but only if its signal was pending, or the region gave it
// time to come: in a loop, or while it waited for a lock.
void Patience::refund_if_likely_progress(const Interlude& interlude, uint64_t time) {
  const uint64_t least = std::clamp(4 * shortest_interlude_, kLongInterlude, kVeryLongInterlude);
  shortest_interlude_ = std::min(shortest_interlude_, interlude.wall_time);
  const bool has_been_brief = shortest_interlude_ < kBriefInterlude;
  const bool may_be_slow =
      interlude.region_has_loop &&
      (interlude.cpu_time > kVeryLongInterlude || (interlude.host_has_handlers && !has_been_brief));
  if (interlude.had_signals_pending || may_be_slow) return;

  const bool made_calls =
      interlude.region_has_calls ? interlude.repeated_own_calls : interlude.made_other_calls;
  const bool slept = interlude.blocked && interlude.wall_time > least;
  const bool computed = !interlude.region_has_loop && interlude.cpu_time > least;
  if (!made_calls && (interlude.region_has_calls || (!slept && !computed))) return;
  const uint64_t refund =
      kRefundPerTimeRun * interlude.wall_time + (made_calls ? kRefundForCalls : 0);
  excused_ = std::min(excused_ + refund, time - started_at_);
}

void Patience::start(uint64_t time) {
  started_at_ = time;
  excused_ = 0;
  attempts_ = 0;
  shortest_interlude_ = kVeryLongInterlude;
}

bool Patience::is_new_site(uint64_t site) {
  // A full list takes no more, so that failures which take turns still run out of time.
  return !sites_.contains(site) && sites_.add(site);
}

bool Patience::has_run_out(uint64_t time, uint64_t limit) const {
  return attempts_ > 0 && time >= deadline(limit);
}

uint64_t Patience::next_pause(bool sees_inputs) {
  return std::min(kFirstPause << std::min(attempts_++, 16U),
                  sees_inputs ? kLongestPause : kLongestBlindPause);
}

}  // namespace ptmon::collector
