#include "collector/dump/thread_finder.h"

#include <cstring>

#include "collector/dump/positions.h"
#include "collector/host/per_run.h"
#include "collector/host/self_memory.h"
#include "collector/sandbox/parts.h"
#include "collector/state/stub_map.h"

namespace ptmon::collector {
namespace {

constexpr uint64_t kTimerPeriod = 50 * os::kMicrosecond;
constexpr uint64_t kPoll = 100 * os::kMicrosecond;
// A thread may be waiting for a core, or be in a long system call.
constexpr uint64_t kLongestPending = 200 * os::kMillisecond;
constexpr uint64_t kLongestSearch = os::kSecond;
// A thread that blocks now and then is found in /proc within this time, and is spared the signal.
constexpr uint64_t kSignalDelay = 20 * os::kMillisecond;
constexpr uint64_t kLongestHold = 2 * os::kMillisecond;
constexpr unsigned kMostSignals = 3;

bool change(ThreadSlot& thread, StopState from, StopState to) {
  return thread.stop.state.compare_exchange_strong(from, to);
}

void wait_to_be_copied(const ucontext_t& context) {
  ThreadSlot* self = current_thread;
  if (self == nullptr || self->stop.state != StopState::kAsked) return;
  self->stop.position = registers_of(context);
  if (!change(*self, StopState::kAsked, StopState::kHeld)) return;
  const uint64_t deadline = os::now() + kLongestHold;
  while (self->stop.state == StopState::kHeld && os::now() < deadline) stand_still(kPoll);
  change(*self, StopState::kHeld, StopState::kNone);
}

Activity look_at(const ThreadSlot& thread) {
  if (&thread == current_thread || !thread.is_running()) return {Activity::kBlocked};
  if (thread.stop.state == StopState::kStopped) return {Activity::kBlocked, thread.stop.position};
  const Activity activity = activity_of(thread);
  // Asked again, since the handler's own wait shows in /proc too.
  const StopState stop = thread.stop.state;
  if (stop == StopState::kStopped) return {Activity::kBlocked, thread.stop.position};
  return stop == StopState::kHeld ? Activity{Activity::kRunning} : activity;
}

}  // namespace

PTMON_PER_RUN std::atomic<uint32_t> waiting_dumps = 0;

void ThreadFinder::start(CaptureMethods methods) {
  methods_ = methods;
  deadline_ = os::now() + kLongestSearch + threads.live() * kTimeForEachThread;
  pending_count_ = 0;
}

bool ThreadFinder::is_out_of_time() const { return waiting_dumps > 0 || os::now() > deadline_; }

std::optional<ThreadSnapshot> ThreadFinder::find_or_defer(ThreadSlot& thread) {
  const Activity activity = look_at(thread);
  if (activity.kind == Activity::kBlocked || is_out_of_time())
    return ThreadSnapshot{&thread, activity.position};
  PendingThread pending{.thread = &thread, .began = os::now(), .timer = {}};
  if (methods_.timers) {
    // The mapping keeps the event alive.
    const os::Descriptor timer = os::open_timer(thread.tid, kTimerPeriod, kStackBytes);
    if (timer.valid() && pending.timer.map(timer.get()) == 0) os::allow_samples(timer.get(), 1);
  }
  const bool may_signal = methods_.signals && activity.kind == Activity::kRunning &&
                          sandbox::can_run_anywhere(sandbox::Part::kStopSignal);
  if (!pending.timer.is_mapped() && !may_signal) return ThreadSnapshot{&thread};
  pending_[pending_count_++] = pending;
  return std::nullopt;
}

std::optional<ThreadSnapshot> ThreadFinder::next_found(size_t left) {
  while (true) {
    for (PendingThread& pending : std::span(pending_).first(pending_count_)) {
      const auto snapshot = advance(pending);
      if (!snapshot) continue;
      pending.timer.unmap();
      change(*pending.thread, StopState::kAsked, StopState::kNone);
      pending = pending_[--pending_count_];
      return snapshot;
    }
    if (pending_count_ <= left) return std::nullopt;
    os::sleep_for(kPoll);
  }
}

std::optional<ThreadSnapshot> ThreadFinder::advance(PendingThread& pending) {
  ThreadSlot& thread = *pending.thread;
  if (const auto snapshot = take_sample(pending)) return snapshot;
  if (const auto snapshot = take_held(thread)) return snapshot;
  const Activity activity = look_at(thread);
  const uint64_t waited = os::now() - pending.began;
  if (activity.kind == Activity::kBlocked || waited > kLongestPending || is_out_of_time())
    return ThreadSnapshot{&thread, activity.position};
  const bool is_due = !pending.timer.is_mapped() && waited > kSignalDelay;
  if (!is_due || !change(thread, StopState::kNone, StopState::kAsked)) return std::nullopt;
  if (++pending.signals_sent <= kMostSignals && interrupt(thread, wait_to_be_copied))
    return std::nullopt;
  return ThreadSnapshot{&thread};
}

std::optional<ThreadSnapshot> ThreadFinder::take_sample(PendingThread& pending) {
  os::PerfSample sample;
  const std::span sampled = std::span(stack_).subspan(kRedZoneBytes);
  if (!pending.timer.take(sample, sampled)) return std::nullopt;
  const uintptr_t top = sample.registers.sp();
  sample.registers = stub_map.translated(sample.registers);
  // A sample lacks the red zone. What is there now will do if the top of the stack is as it was.
  std::array<std::byte, kRedZoneBytes + 2 * sizeof top> present{};
  const bool is_in_same_frame =
      read_memory(top - kRedZoneBytes, present) == present.size() &&
      std::memcmp(&present[kRedZoneBytes], sampled.data(), present.size() - kRedZoneBytes) == 0;
  if (!is_in_same_frame)
    return ThreadSnapshot{pending.thread, sample.registers, top, sampled.first(sample.stack_size)};
  std::memcpy(stack_.data(), present.data(), kRedZoneBytes);
  return ThreadSnapshot{pending.thread, sample.registers, top - kRedZoneBytes,
                        std::span(stack_).first(kRedZoneBytes + sample.stack_size)};
}

std::optional<ThreadSnapshot> ThreadFinder::take_held(ThreadSlot& thread) {
  if (thread.stop.state != StopState::kHeld) return std::nullopt;
  ThreadSnapshot snapshot{&thread, thread.stop.position, thread.stop.position.sp() - kRedZoneBytes};
  snapshot.stack = std::span(stack_).first(read_memory(snapshot.stack_address, stack_));
  // If it has not waited to the end, the copy may be of a later moment.
  return change(thread, StopState::kHeld, StopState::kNone) ? std::optional(snapshot)
                                                            : std::nullopt;
}

}  // namespace ptmon::collector
