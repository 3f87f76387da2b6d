#include "collector/dump/thread_finder.h"

#include <cstring>

#include "collector/dump/positions.h"
#include "collector/dump/stop_signal.h"
#include "collector/sandbox/parts.h"
#include "collector/state/self_memory.h"

namespace ptmon::collector {
namespace {

constexpr uint64_t kTimerPeriod = 50 * os::kMicrosecond;
constexpr uint64_t kPoll = 100 * os::kMicrosecond;
// A thread may be waiting for a core, or be in a long system call.
constexpr uint64_t kLongestPursuit = 200 * os::kMillisecond;
constexpr uint64_t kLongestSearch = os::kSecond;
// One that blocks now and then is found in /proc by then, and so is spared the signal.
constexpr uint64_t kSignalDelay = 20 * os::kMillisecond;
constexpr uint64_t kLongestHold = 2 * os::kMillisecond;
constexpr unsigned kMostSignals = 3;

bool change(ThreadSlot& thread, StopState from, StopState to) {
  return thread.stop.compare_exchange_strong(from, to);
}

void wait_to_be_copied(const ucontext_t& context) {
  ThreadSlot* self = current_thread;
  if (self == nullptr || self->stop != StopState::kAsked) return;
  self->stopped_at = registers_of(context);
  if (!change(*self, StopState::kAsked, StopState::kHeld)) return;
  const uint64_t deadline = os::now() + kLongestHold;
  while (self->stop == StopState::kHeld && os::now() < deadline) stand_still(kPoll);
  change(*self, StopState::kHeld, StopState::kNone);
}

Activity look_at(const ThreadSlot& thread) {
  if (&thread == current_thread || !thread.is_running()) return {Activity::kBlocked};
  if (thread.stop == StopState::kStopped) return {Activity::kBlocked, thread.stopped_at};
  const Activity activity = activity_of(thread);
  // Asked again, since the handler's own wait shows in /proc too.
  const StopState stop = thread.stop;
  if (stop == StopState::kStopped) return {Activity::kBlocked, thread.stopped_at};
  return stop == StopState::kHeld ? Activity{Activity::kRunning} : activity;
}

}  // namespace

void ThreadFinder::start(Means means) {
  means_ = means;
  deadline_ = os::now() + kLongestSearch + threads.live() * kTimeForEachThread;
  pursued_ = 0;
}

bool ThreadFinder::is_out_of_time() const { return waiting_dumps > 0 || os::now() > deadline_; }

std::optional<Sighting> ThreadFinder::find_or_pursue(ThreadSlot& thread) {
  const Activity activity = look_at(thread);
  if (activity.kind == Activity::kBlocked || is_out_of_time())
    return Sighting{&thread, activity.position};
  Pursuit pursuit{.thread = &thread, .began = os::now(), .timer = {}};
  if (means_.timers) {
    // The mapping keeps the event alive.
    const os::Descriptor timer = os::open_timer(thread.tid, kTimerPeriod, kStackBytes);
    if (timer.valid() && pursuit.timer.map(timer.get()) == 0) os::allow_samples(timer.get(), 1);
  }
  const bool may_signal = means_.signals && activity.kind == Activity::kRunning &&
                          sandbox::can_run_anywhere(sandbox::Part::kStopSignal);
  if (!pursuit.timer.is_mapped() && !may_signal) return Sighting{&thread};
  pursuits_[pursued_++] = pursuit;
  return std::nullopt;
}

std::optional<Sighting> ThreadFinder::next_found(size_t left) {
  while (true) {
    for (Pursuit& pursuit : std::span(pursuits_).first(pursued_)) {
      const auto sighting = advance(pursuit);
      if (!sighting) continue;
      pursuit.timer.unmap();
      change(*pursuit.thread, StopState::kAsked, StopState::kNone);
      pursuit = pursuits_[--pursued_];
      return sighting;
    }
    if (pursued_ <= left) return std::nullopt;
    os::sleep_for(kPoll);
  }
}

std::optional<Sighting> ThreadFinder::advance(Pursuit& pursuit) {
  ThreadSlot& thread = *pursuit.thread;
  if (const auto sighting = take_sample(pursuit)) return sighting;
  if (const auto sighting = take_held(thread)) return sighting;
  const Activity activity = look_at(thread);
  const uint64_t pursued_for = os::now() - pursuit.began;
  if (activity.kind == Activity::kBlocked || pursued_for > kLongestPursuit || is_out_of_time())
    return Sighting{&thread, activity.position};
  const bool is_due = !pursuit.timer.is_mapped() && pursued_for > kSignalDelay;
  if (!is_due || !change(thread, StopState::kNone, StopState::kAsked)) return std::nullopt;
  if (++pursuit.signals_sent <= kMostSignals && interrupt(thread, wait_to_be_copied))
    return std::nullopt;
  return Sighting{&thread};
}

std::optional<Sighting> ThreadFinder::take_sample(Pursuit& pursuit) {
  os::PerfSample sample;
  const std::span sampled = std::span(stack_).subspan(kRedZoneBytes);
  if (!pursuit.timer.take(sample, sampled)) return std::nullopt;
  const uintptr_t top = sample.registers.sp();
  // A sample lacks the red zone. What is there now will do if the top of the stack is as it was.
  std::array<std::byte, kRedZoneBytes + 2 * sizeof top> present{};
  const bool is_in_same_frame =
      read_memory(top - kRedZoneBytes, present) == present.size() &&
      std::memcmp(&present[kRedZoneBytes], sampled.data(), present.size() - kRedZoneBytes) == 0;
  if (!is_in_same_frame)
    return Sighting{pursuit.thread, sample.registers, top, sampled.first(sample.stack_size)};
  std::memcpy(stack_.data(), present.data(), kRedZoneBytes);
  return Sighting{pursuit.thread, sample.registers, top - kRedZoneBytes,
                  std::span(stack_).first(kRedZoneBytes + sample.stack_size)};
}

std::optional<Sighting> ThreadFinder::take_held(ThreadSlot& thread) {
  if (thread.stop != StopState::kHeld) return std::nullopt;
  Sighting sighting{&thread, thread.stopped_at, thread.stopped_at.sp() - kRedZoneBytes};
  sighting.stack = std::span(stack_).first(read_memory(sighting.stack_address, stack_));
  // If it has not waited to the end, the copy may be of a later moment.
  return change(thread, StopState::kHeld, StopState::kNone) ? std::optional(sighting)
                                                            : std::nullopt;
}

}  // namespace ptmon::collector
