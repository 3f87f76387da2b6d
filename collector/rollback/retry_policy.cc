#include "collector/rollback/retry_policy.h"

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
constexpr uint64_t kLongRetry = 250 * kMicrosecond;
constexpr uint64_t kVeryLongRetry = 5 * kMillisecond;

// A region whose loop has once ended this soon gives a signal hardly more time than one without.
constexpr uint64_t kBriefRetry = 50 * kMicrosecond;

// A thread that runs for a quarter of the time keeps its failure from running out.
constexpr uint64_t kRefundPerTimeRun = 4;

// This covers a short failure in a busy loop. It is little beside the thousands of attempts that
// pass before a signal happens to come within a region.
constexpr uint64_t kRefundForCalls = 10 * kMillisecond;

}  // namespace

bool RetryPolicy::proves_progress(const RetryEvidence& evidence) {
  return evidence.has_other_state || (evidence.made_other_calls && !evidence.host_has_handlers);
}

// A signal handler can explain any sign of progress. But one can have run only if its signal was
// pending, or if the region gave it time to come: in a loop, or while it waited for a lock.
void RetryPolicy::refund_if_likely_progress(const RetryEvidence& evidence, uint64_t time) {
  const uint64_t least = std::clamp(4 * shortest_retry_, kLongRetry, kVeryLongRetry);
  shortest_retry_ = std::min(shortest_retry_, evidence.wall_time);
  const bool has_been_brief = shortest_retry_ < kBriefRetry;
  const bool may_be_slow =
      evidence.region_has_loop &&
      (evidence.cpu_time > kVeryLongRetry || (evidence.host_has_handlers && !has_been_brief));
  if (evidence.had_signals_pending || may_be_slow) return;

  const bool made_calls =
      evidence.region_has_calls ? evidence.repeated_own_calls : evidence.made_other_calls;
  const bool slept = evidence.blocked && evidence.wall_time > least;
  const bool computed = !evidence.region_has_loop && evidence.cpu_time > least;
  if (!made_calls && (evidence.region_has_calls || (!slept && !computed))) return;
  const uint64_t refund =
      kRefundPerTimeRun * evidence.wall_time + (made_calls ? kRefundForCalls : 0);
  excluded_ = std::min(excluded_ + refund, time - started_at_);
}

void RetryPolicy::start(uint64_t time) {
  started_at_ = time;
  excluded_ = 0;
  attempts_ = 0;
  shortest_retry_ = kVeryLongRetry;
}

bool RetryPolicy::is_new_site(uint64_t site) {
  // A full list takes no more, so that failures which take turns still run out of time.
  return !sites_.contains(site) && sites_.add(site);
}

bool RetryPolicy::has_run_out(uint64_t time, uint64_t limit) const {
  return attempts_ > 0 && time >= deadline(limit);
}

uint64_t RetryPolicy::next_pause(bool sees_inputs) {
  return std::min(kFirstPause << std::min(attempts_++, 16U),
                  sees_inputs ? kLongestPause : kLongestBlindPause);
}

}  // namespace ptmon::collector
