#include "collector/watch/watcher.h"

#include <sys/epoll.h>

#include <algorithm>
#include <cerrno>

#include "collector/watch/descriptor_shares.h"

namespace ptmon::collector {
namespace {

void close_breakpoint(Breakpoint& breakpoint) {
  if (breakpoint.descriptor >= 0) os::sys(SYS_close, std::exchange(breakpoint.descriptor, -1));
}

}  // namespace

bool Watcher::attach(ThreadSlot& thread) {
  if (log_.watched.size() >= most_threads_) return false;
  WatchedThread tap;
  tap.slot = &thread;
  tap.thread = thread.number;
  tap.tid = thread.tid;
  os::Descriptor timer = os::open_timer(tap.tid, os::kSecond);
  if (!timer.valid()) return timer.error() == ESRCH;
  if (tap.ring.map(timer.get()) != 0) {
    // Out of locked memory. Do not pay for the same failure with every further thread.
    most_threads_ = log_.watched.size();
    return false;
  }
  tap.timer = timer.release();
  tap.timer_id = os::event_id(tap.timer);
  epoll_event interest{EPOLLIN | EPOLLET, {}};
  os::sys(SYS_epoll_ctl, wakeups_, EPOLL_CTL_ADD, tap.timer, &interest);
  if (has_timers()) apply_timer(tap);
  for (size_t slot = 0; slot < log_.slots.size(); ++slot) {
    if (!log_.slots[slot].armed) continue;
    format::Watch& watch = log_.slots[slot].watches.newest();
    if (!arm_thread(tap, slot, watch)) watch.partial = 1;
  }
  log_.watched.add(tap);
  return true;
}

void Watcher::detach(WatchedThread& tap) {
  for (Breakpoint& breakpoint : tap.breakpoints) close_breakpoint(breakpoint);
  tap.ring.unmap();
  os::sys(SYS_close, tap.timer);
  tap = log_.watched.take_last();
}

void Watcher::attach_threads() {
  for (size_t i = log_.watched.size(); i-- > 0;) {
    WatchedThread& tap = log_.watched[i];
    if (tap.slot->runs(tap.thread)) continue;
    log_.drain();
    detach(tap);
  }
  lacks_threads_ = false;
  most_threads_ =
      std::min(most_threads_, descriptors_for(format::kWatch) / (1 + format::kWatchSlots));
  threads.for_each_running([&](ThreadSlot& thread) {
    const auto& watched = log_.watched;
    const bool is_watched =
        std::any_of(watched.begin(), watched.end(),
                    [&](const WatchedThread& tap) { return tap.thread == thread.number; });
    if (!is_watched && !attach(thread)) lacks_threads_ = true;
  });
  for (WatchpointLog& slot : log_.slots) {
    if (slot.armed && lacks_threads_) slot.watches.newest().partial = 1;
  }
}

void Watcher::detach_all() {
  for (size_t slot = 0; slot < log_.slots.size(); ++slot) disarm(slot, false);
  log_.drain();
  while (!log_.watched.empty()) detach(log_.watched.back());
  timer_period_ = 0;
  most_threads_ = WatchLog::kMostThreads;
}

bool Watcher::arm_thread(WatchedThread& tap, size_t slot, const format::Watch& watch) {
  // A planned location is topped up before it runs out. Rotation waits for the next tick.
  const uint32_t wake_after =
      watch.target.kind != format::TargetKind::kNone ? hits_each_[slot] / 3 : 0;
  os::Descriptor event =
      os::open_breakpoint(tap.tid, watch.address, watch.length, watch.mode, wake_after);
  if (!event.valid()) return event.error() == ESRCH;
  if (!os::redirect(event.get(), tap.timer) || !os::allow_samples(event.get(), hits_each_[slot])) {
    return false;
  }
  const uint64_t id = os::event_id(event.get());
  tap.breakpoints[slot] = {event.release(), id, hits_each_[slot]};
  return true;
}

void Watcher::arm(size_t slot, const format::Watch& watch, uint32_t hits_each) {
  disarm(slot, false);
  hits_each_[slot] = hits_each;
  // Counted before the threads are, so that none slips between the two.
  const uint32_t unwatched_before = unwatched_starts;
  attach_threads();
  log_.begin_watch(slot, watch, unwatched_before);
  bool whole = !lacks_threads_;
  for (WatchedThread& tap : log_.watched) whole &= arm_thread(tap, slot, watch);
  format::Watch& begun = log_.slots[slot].watches.newest();
  begun.begin = os::now();
  begun.partial = whole ? 0 : 1;
}

void Watcher::disarm(size_t slot, bool cut_short) {
  if (!log_.slots[slot].armed) return;
  log_.end_watch(slot, os::now(), cut_short);
  for (WatchedThread& tap : log_.watched) close_breakpoint(tap.breakpoints[slot]);
  log_.drain();
  for (WatchedThread& tap : log_.watched) tap.breakpoints[slot] = {};
  log_.slots[slot].armed = false;
}

void Watcher::top_up(size_t slot) {
  for (WatchedThread& tap : log_.watched) {
    Breakpoint& breakpoint = tap.breakpoints[slot];
    const uint32_t used = hits_each_[slot] - breakpoint.hits_left;
    if (breakpoint.descriptor < 0 || used < hits_each_[slot] / 4) continue;
    // If the limit was reached in the meantime the event stays stopped, and the last of the hits
    // that it had is in the ring.
    os::allow_samples(breakpoint.descriptor, used);
    log_.drain();
    if (breakpoint.hits_left > 0) breakpoint.hits_left += used;
  }
}

void Watcher::apply_timer(const WatchedThread& tap) const {
  if (!has_timers()) return os::disable(tap.timer);
  os::set_period(tap.timer, timer_period_);
  os::enable(tap.timer);
}

void Watcher::set_timer_period(uint64_t period) {
  if (std::exchange(timer_period_, period) == period) return;
  for (const WatchedThread& tap : log_.watched) apply_timer(tap);
}

}  // namespace ptmon::collector
