#include "collector/state/trace_log.h"

#include <algorithm>

#include "collector/host/helper_link.h"
#include "collector/host/per_run.h"
#include "common/os/perf_event.h"

namespace ptmon::collector {
namespace {

constexpr uint64_t kStopLimit = 250 * os::kMillisecond;
constexpr uint64_t kLockLimit = 100 * os::kMillisecond;

// Takes the best of a few readings, since an interrupt between the clocks would shift the trace.
format::ClockReading read_both_clocks() {
  const auto counter = [] {
    __builtin_ia32_lfence();
    return __builtin_ia32_rdtsc();
  };
  format::ClockReading best;
  uint64_t narrowest = UINT64_MAX;
  for (int attempt = 0; attempt < 4; ++attempt) {
    const uint64_t before = counter();
    const uint64_t time = os::now();
    const uint64_t width = counter() - before;
    if (width >= narrowest) continue;
    narrowest = width;
    best = {before + width / 2, time};
  }
  return best;
}

}  // namespace

// The kernel does not copy the rings to the child of a fork.
PTMON_PER_RUN TraceLog trace_log;

bool TraceLog::prolong_stop(uint64_t until) {
  uint64_t seen = stopped_until_;
  while (seen != 0 && !stopped_until_.compare_exchange_weak(seen, std::max(seen, until))) {
  }
  return seen != 0;
}

void TraceLog::stop(uint64_t duration, const format::Registers* failure) {
  if (!this_run.is_active(format::kPt)) return;
  const uint64_t time = os::now();
  if (prolong_stop(time + duration)) return;
  uint32_t nobody = 0;
  const bool is_first = failure != nullptr && own_thread_number() != 0 &&
                        failed_thread_.compare_exchange_strong(nobody, own_thread_number());
  if (is_first) setup_.registers = *failure;

  // A thread that retries must not wait each time for a helper that is stuck.
  const bool is_unanswered = failure != nullptr && !is_first && has_stop_request() &&
                             failed_thread_ == own_thread_number();
  const uint32_t ticket = ++stops_asked_;
  if (os::thread_id() == helper.tid) {
    serve_stop_request();
  } else if (helper.tid != 0 && !is_unanswered) {
    ring_doorbell();
    os::wait_until(stops_served_, kStopLimit,
                   [&](uint32_t served) { return static_cast<int32_t>(served - ticket) >= 0; });
  }
  // Only now is it certain that the thread's trace does not go on past these registers.
  if (prolong_stop(os::now() + duration) && is_first) failed_at_ = time;
}

void TraceLog::release() {
  uint64_t seen = stopped_until_;
  if (seen != 0) stopped_until_.compare_exchange_strong(seen, os::now());
}

void TraceLog::note_creator(const format::Creator& creator) {
  const ThreadSlot* self = current_thread;
  if (self == nullptr || !self->is_on_stack(creator.registers.sp())) return;
  const ShortLock::Guard guard(creators_lock, 50 * os::kMicrosecond);
  if (!guard) return;
  StoredCreator& stored =
      creators_[creator_count_ == 0 ? 0 : 1 + (creator_count_ - 1) % (creators_.size() - 1)];
  ++creator_count_;
  stored.head = creator;
  stored.stack_size = std::min(stored.stack.size(), self->stack_anchor - creator.registers.sp());
  std::memcpy(stored.stack.data(), reinterpret_cast<const void*>(creator.registers.sp()),
              stored.stack_size);
}

void TraceLog::serve_stop_request() {
  const uint32_t ticket = stops_asked_;
  if (ticket == stops_served_) return;
  if (const ShortLock::Guard guard(lock, kLockLimit); guard) stop_now();
  stops_served_ = ticket;
  os::wake_all(stops_served_);
}

void TraceLog::stop_now() {
  if (std::exchange(is_stopped_, true)) return;
  setup_.stopped_at = os::now();
  // The failing thread is asleep, so the rings that lose history meanwhile go first.
  for (const bool is_failing : {false, true}) {
    for (const TracedThread& each : traced()) {
      if (each.ended_at == 0 && (each.thread == failed_thread_) == is_failing)
        os::disable(each.event);
    }
  }
  read_clock();
  stopped_until_ = os::now() + kStopForFailure;
}

void TraceLog::resume_if_due() {
  uint64_t until = stopped_until_;
  if (until == 0 || os::now() < until) return;
  const ShortLock::Guard guard(lock, 0);
  if (!guard) return;
  const uint64_t failed_at = failed_at_.exchange(0);
  uint32_t failed_thread = failed_thread_.exchange(0);
  if (!stopped_until_.compare_exchange_strong(until, 0)) {
    failed_thread_ = failed_thread;
    failed_at_ = failed_at;
    return;
  }
  is_stopped_ = false;
  for (const TracedThread& each : traced()) {
    if (each.ended_at == 0) os::enable(each.event);
  }
  note_pause();
}

// When the list is full the two oldest pauses are merged, which only makes the decoder trust less.
void TraceLog::note_pause() {
  if (pause_count_ == pauses_.size()) {
    pauses_[1].begin = pauses_[0].begin;
    std::copy(pauses_.begin() + 1, pauses_.end(), pauses_.begin());
    --pause_count_;
  }
  pauses_[pause_count_++] = {setup_.stopped_at, os::now()};
}

// The clock is slewed, and a blocked thread's ring may be hours old, so old readings are thinned
// out and not dropped.
void TraceLog::read_clock() {
  if (clock_count_ == clock_.size()) {
    clock_count_ /= 2;
    for (size_t i = 1; i < clock_count_; ++i) clock_[i] = clock_[2 * i + 1];
  }
  clock_[clock_count_++] = read_both_clocks();
}

format::TraceSetup TraceLog::setup() const {
  format::TraceSetup setup = setup_;
  const uint64_t failed_at = failed_at_;
  setup.failed_thread = failed_at != 0 && failed_at <= setup.stopped_at ? failed_thread_.load() : 0;
  if (setup.failed_thread == 0) setup.registers = {};
  return setup;
}

void TraceLog::start(const format::TraceProcessor& processor, bool is_filtered) {
  while (traced_count_ > 0) remove(traced_[0]);
  setup_.processor = processor;
  setup_.is_filtered = is_filtered ? 1 : 0;
  is_stopped_ = false;
  stopped_until_ = failed_at_ = 0;
  failed_thread_ = 0;
  clock_count_ = pause_count_ = 0;
  read_clock();
}

void TraceLog::add(const TracedThread& traced) {
  traced_[traced_count_++] = traced;
  ++running_threads;
  locked_bytes += os::AuxRing::kHeaderBytes + traced.ring.size();
}

void TraceLog::close_event(TracedThread& traced) {
  if (traced.ended_at != 0) return;
  os::sys(SYS_close, traced.event);
  traced.ended_at = os::now();
  --running_threads;
}

// The mapping keeps the event alive.
void TraceLog::end(TracedThread& traced) {
  if (traced.ended_at == 0) os::disable(traced.event);
  close_event(traced);
}

void TraceLog::remove(TracedThread& traced) {
  close_event(traced);
  locked_bytes -= os::AuxRing::kHeaderBytes + traced.ring.size();
  traced.ring.unmap();
  traced = traced_[--traced_count_];
}

}  // namespace ptmon::collector
