#include "collector/state/perf_logs.h"

#include <algorithm>
#include <cstring>

#include "collector/host/per_run.h"

namespace ptmon::collector {
namespace {

// Ids start at 1, and tell the slot and the place in its log.
uint32_t watch_id(size_t slot, uint64_t sequence) {
  return static_cast<uint32_t>(sequence * format::kWatchSlots + slot + 1);
}

// Only a change of thread or instruction can make a new pair, so a polling loop needs one record.
bool continues(const StoredHit& stored, const format::Watch& watch, uint32_t thread,
               const format::Registers& registers) {
  const format::Hit& hit = stored.hit;
  if (hit.watch != watch.id || hit.thread != thread) return false;
  if (watch.mode == format::WatchMode::kExecute) return hit.registers.values == registers.values;
  return hit.registers.pc() == registers.pc() && hit.registers.sp() == registers.sp();
}

}  // namespace

PTMON_PER_RUN ShortLock watch_lock, sample_lock;
PTMON_PER_RUN std::atomic<WatchLog*> watch_log = nullptr;
PTMON_PER_RUN std::atomic<SampleLog*> sample_log = nullptr;

format::Watch* WatchpointLog::find(uint32_t id) {
  format::Watch& watch = watches[(id - 1) / format::kWatchSlots];
  return watch.id == id ? &watch : nullptr;
}

void WatchLog::begin_watch(size_t slot, format::Watch watch, uint32_t unwatched_before) {
  WatchpointLog& log = slots[slot];
  watch.id = watch_id(slot, log.watches.count);
  log.watches.add() = watch;
  log.unwatched_starts_at_begin = unwatched_before;
  log.last_thread = 0;
  log.handovers = 0;
  log.armed = true;
  log.overrun = false;
}

void WatchLog::end_watch(size_t slot, uint64_t time, bool cut_short) {
  format::Watch& watch = slots[slot].watches.newest();
  watch.end = std::min(watch.end, time);
  if (cut_short && watch.cut_short == 0) {
    watch.cut_short = 1;
    ++watches_cut_short;
  }
}

void WatchLog::overrun(size_t slot, uint64_t time) {
  slots[slot].overrun = true;
  end_watch(slot, time, true);
}

void WatchLog::store_hit(size_t slot, uint32_t thread, const os::PerfSample& sample) {
  WatchpointLog& log = slots[slot];
  format::Watch& watch = log.watches.newest();
  ++total_hits;
  ++watch.hits;
  ++log.uncharged_hits;
  log.streak = std::exchange(log.streak_thread, thread) == thread ? log.streak + 1 : 1;
  if (!libc.contains(sample.registers.pc()) && !monitor.contains(sample.registers.pc())) {
    if (log.last_thread != 0 && log.last_thread != thread) ++log.handovers;
    log.last_thread = thread;
  }

  if (log.hits.count > 0) {
    StoredHit& last = log.hits.newest();
    // The top of the stack tells one caller of a leaf routine from another.
    if (continues(last, watch, thread, sample.registers) &&
        std::memcmp(last.stack.data(), stack_.data(), sizeof(uintptr_t)) == 0) {
      last.hit.last_time = sample.time;
      ++last.hit.count;
      return;
    }
  }

  const bool evicts = log.hits.full();
  StoredHit& stored = log.hits.add();
  if (evicts) {
    overwritten_hits += stored.hit.count;
    if (format::Watch* owner = log.find(stored.hit.watch)) {
      owner->begin = std::max(owner->begin, stored.hit.last_time + 1);
      owner->cut_short = 1;
    }
  }
  stored.hit = {.registers = sample.registers,
                .first_time = sample.time,
                .last_time = sample.time,
                .count = 1,
                .watch = watch.id,
                .thread = thread};
  stored.stack_size = sample.stack_size;
  stored.stack = stack_;
}

void WatchLog::take_from(WatchedThread& tap) {
  const bool may_have_lost = tap.ring.is_nearly_full();
  os::PerfSample sample;
  if (!tap.ring.take(sample, stack_)) return;
  if (sample.event_id == tap.timer_id) {
    samples.add() = {.registers = sample.registers, .time = sample.time, .thread = tap.thread};
  }
  for (size_t slot = 0; slot < slots.size(); ++slot) {
    if (!slots[slot].armed) continue;
    if (may_have_lost) overrun(slot, sample.time);
    Breakpoint& breakpoint = tap.breakpoints[slot];
    if (sample.event_id != breakpoint.id) continue;
    store_hit(slot, tap.thread, sample);
    if (breakpoint.hits_left > 0 && --breakpoint.hits_left == 0) overrun(slot, sample.time);
  }
}

void WatchLog::drain() {
  // The loop ends, because the kernel stops each breakpoint when its hits are used up.
  while (true) {
    WatchedThread* earliest = nullptr;
    uint64_t earliest_time = format::kForever;
    for (WatchedThread& tap : watched) {
      if (const uint64_t time = tap.ring.next_time(); time < earliest_time) {
        earliest = &tap;
        earliest_time = time;
      }
    }
    if (earliest == nullptr) break;
    take_from(*earliest);
  }
  for (WatchpointLog& log : slots) {
    if (log.armed && log.unwatched_starts_at_begin != unwatched_starts) {
      log.watches.newest().partial = 1;
    }
  }
}

}  // namespace ptmon::collector
