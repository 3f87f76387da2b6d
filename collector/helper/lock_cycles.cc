#include "collector/helper/lock_cycles.h"

#include <pthread.h>

#include <algorithm>

#include "collector/dump/dump_writer.h"
#include "collector/host/self_memory.h"

namespace ptmon::collector {
namespace {

using format::kForever;
using format::SyncEvent;
using format::SyncOp;

constexpr size_t kFewWaits = 16;
constexpr uint64_t kRevivalInterval = os::kSecond;
// A poll leaves further searches to the next one once it has read this many locks.
constexpr uint64_t kMostLocksInPoll = 4096;

bool can_deadlock(SyncOp op) {
  return op == SyncOp::kMutexLock || op == SyncOp::kReadLock || op == SyncOp::kWriteLock ||
         op == SyncOp::kSpinLock || op == SyncOp::kJoin;
}

// Removes one copy of the value, and returns whether there was one.
bool remove_one(std::vector<uint64_t>& values, uint64_t value) {
  const auto found = std::find(values.rbegin(), values.rend(), value);
  if (found == values.rend()) return false;
  values.erase(std::next(found).base());
  return true;
}

}  // namespace

template <typename AddEntries>
LockCycles::Blockers LockCycles::Index::find(uint64_t key, const std::vector<Waiter*>& waiters,
                                             AddEntries add) {
  const auto by_key = [](const Entry& a, const Entry& b) { return a.key < b.key; };
  if (!std::exchange(is_built_, true)) {
    entries_.clear();
    for (Waiter* waiter : waiters)
      add(*waiter, [&](uint64_t own_key) { entries_.push_back({own_key, waiter}); });
    std::sort(entries_.begin(), entries_.end(), by_key);
  }
  const auto [first, last] =
      std::equal_range(entries_.begin(), entries_.end(), Entry{key, nullptr}, by_key);
  return {first, last};
}

// Returns how many waits are too young to count.
size_t LockCycles::update_waiters(uint64_t time) {
  ++polls_;
  size_t young = 0;
  std::vector<uint32_t> indexes;
  table_.for_each_running([&](ThreadSlot& thread) {
    const uint64_t waiting = thread.call.waiting;
    if (!can_deadlock(unpack_wait(waiting).op())) return;
    if (thread.index >= by_slot_.size()) by_slot_.resize(thread.index + 1);
    Waiter& waiter = by_slot_[thread.index];
    const uint32_t number = thread.number;
    const uint64_t progress = thread.ring.count();
    if (waiter.seen_in_poll + 1 != polls_ || waiter.number != number || waiter.waiting != waiting ||
        waiter.progress != progress) {
      waiter = {&thread, number, waiting, progress, time};
    }
    waiter.seen_in_poll = polls_;
    waiter.is_stuck = time >= waiter.since + kLeastWait;
    young += waiter.is_stuck ? 0 : 1;
    indexes.push_back(thread.index);
  });
  waiters_.clear();
  for (const uint32_t index : indexes) waiters_.push_back(&by_slot_[index]);
  return young;
}

void LockCycles::revive_old_waits(uint64_t time) {
  if (time < next_revival_) return;
  next_revival_ = time + kRevivalInterval;
  for (size_t left = std::min(kFewWaits, waiters_.size()); left > 0; --left)
    waiters_[revived_++ % waiters_.size()]->search_at = 0;
}

void LockCycles::begin_search(bool with_new_waits) {
  graph_.clear();
  for (Waiter* waiter : waiters_) {
    waiter->mark = Mark::kUnvisited;
    if (!waiter->is_reported && (waiter->is_stuck || with_new_waits)) graph_.push_back(waiter);
  }
  for (Index* index : {&by_tid_, &by_handle_, &by_wait_, &by_blocked_wait_}) index->clear();
  blockers_.clear();
}

// The thread is blocked, so its ring is still. If it is not, the waiter is gone by the next poll.
void LockCycles::read_ring(Waiter& waiter) {
  if (std::exchange(waiter.has_read_ring, true)) return;
  ++work_.rings_read;
  const SyncRing& ring = waiter.slot->ring;
  const bool has_gap = ring.overwritten() > 0;
  std::vector<uint64_t> released;
  ring.visit_newest_first([&](const SyncEvent& event, uint64_t sequence) {
    if (has_gap && sequence + SyncRing::kCapacity <= waiter.progress) return false;
    const SyncOp op = event.op();
    if (op == SyncOp::kRwUnlock || op == SyncOp::kSpinUnlock) released.push_back(event.object);
    if (op != SyncOp::kReadLock && op != SyncOp::kWriteLock && op != SyncOp::kSpinLock) return true;
    if (!remove_one(released, event.object) && op != SyncOp::kWriteLock) {
      const SyncOp blocked = op == SyncOp::kReadLock ? SyncOp::kWriteLock : op;
      waiter.blocked_waits.push_back(SyncEvent::pack(blocked, event.object));
    }
    return true;
  });
}

// The waiters that keep this wait from ending.
LockCycles::Blockers LockCycles::find_blockers(uint64_t waiting) {
  const SyncOp op = unpack_wait(waiting).op();
  const uintptr_t object = unpack_wait(waiting).detail();
  const auto owned_by = [&](int tid) {
    return by_tid_.find(static_cast<uint32_t>(tid), graph_,
                        [](const Waiter& waiter, auto add) { add(waiter.slot->tid); });
  };
  if (op == SyncOp::kJoin) {
    return by_handle_.find(object, graph_,
                           [](const Waiter& waiter, auto add) { add(waiter.slot->handle); });
  }
  if (op == SyncOp::kMutexLock) {
    ++work_.locks_read;
    const auto mutex = read_value<pthread_mutex_t>(object);
    return mutex ? owned_by(mutex->__data.__owner) : Blockers();
  }
  if (op != SyncOp::kSpinLock) {
    ++work_.locks_read;
    const auto lock = read_value<pthread_rwlock_t>(object);
    if (!lock) return {};
    if (lock->__data.__cur_writer != 0) return owned_by(lock->__data.__cur_writer);
    if (op == SyncOp::kReadLock) {
      if (lock->__data.__flags != PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP) return {};
      return by_wait_.find(SyncEvent::pack(SyncOp::kWriteLock, object), graph_,
                           [](const Waiter& waiter, auto add) { add(waiter.waiting); });
    }
  }
  return by_blocked_wait_.find(waiting, graph_, [&](Waiter& waiter, auto add) {
    read_ring(waiter);
    for (const uint64_t wait : waiter.blocked_waits) add(wait);
  });
}

// All who wait for one lock share the list, so each visited thread is passed over only once.
LockCycles::Blockers& LockCycles::blockers_of(const Waiter& waiter) {
  const auto [entry, is_new] = blockers_.try_emplace(waiter.waiting);
  Blockers& blockers = entry->second;
  if (is_new) blockers = find_blockers(waiter.waiting);
  while (!blockers.empty() && blockers.front().waiter->mark == Mark::kVisited)
    blockers = blockers.subspan(1);
  return blockers;
}

// A depth-first search, which ends at the first cycle.
std::vector<LockCycles::Waiter*> LockCycles::search_from(Waiter& start, uint64_t time) {
  struct PathEntry {
    Waiter* waiter;
    Blockers left;
  };
  std::vector<PathEntry> path;
  const auto enter = [&](Waiter& waiter) {
    waiter.mark = Mark::kOnPath;
    path.push_back({&waiter, blockers_of(waiter)});
  };
  for (enter(start); !path.empty();) {
    PathEntry& last = path.back();
    if (last.left.empty()) {
      last.waiter->mark = Mark::kVisited;
      path.pop_back();
      continue;
    }
    Waiter& next = *last.left.front().waiter;
    last.left = last.left.subspan(1);
    ++work_.edges_followed;
    if (next.mark == Mark::kUnvisited) {
      enter(next);
    } else if (&next == last.waiter && time < next.since + kSelfWaitLimit) {
      self_waiters_.push_back(&next);
    } else if (next.mark == Mark::kOnPath) {
      std::vector<Waiter*> cycle;
      for (const PathEntry& step : path) {
        step.waiter->mark = Mark::kVisited;
        if (step.waiter == &next || !cycle.empty()) cycle.push_back(step.waiter);
      }
      return cycle;
    }
  }
  return {};
}

void LockCycles::set_aside(const std::vector<ThreadSlot*>& cycle) {
  for (const ThreadSlot* member : cycle) by_slot_[member->index].is_reported = true;
}

std::vector<ThreadSlot*> LockCycles::poll(uint64_t time, Effort effort) {
  const size_t young = update_waiters(time);
  if (effort == Effort::kUsual) revive_old_waits(time);
  begin_search(effort != Effort::kLeast || young <= kFewWaits);
  self_waiters_.clear();
  has_suspects_ = false;
  const uint64_t most_locks =
      effort == Effort::kEveryWait ? kForever : work_.locks_read + kMostLocksInPoll;
  bool has_cycles = false;
  for (Waiter* start : graph_) {
    const bool is_due = time >= start->search_at || effort == Effort::kEveryWait;
    // If a young wait is the only one, it can only be a thread's wait for itself.
    if (!is_due || start->mark != Mark::kUnvisited || (!start->is_stuck && graph_.size() < 2))
      continue;
    if (work_.locks_read >= most_locks) {
      has_suspects_ = true;
      break;
    }
    const std::vector<Waiter*> members = search_from(*start, time);
    if (members.empty() || members.size() > cycle_members.size()) continue;
    has_suspects_ = has_cycles = true;
    // The owners were read after the waits, so check that nobody has moved in between.
    const bool is_still = std::all_of(members.begin(), members.end(), [](const Waiter* member) {
      return member->is_stuck && member->slot->call.waiting == member->waiting &&
             member->slot->ring.count() == member->progress;
    });
    if (!is_still) continue;
    std::vector<ThreadSlot*> cycle;
    cycle.reserve(members.size());
    for (const Waiter* member : members) cycle.push_back(member->slot);
    return cycle;
  }
  // A search that ended at a cycle may have left another one unseen.
  if (has_cycles) return {};
  for (Waiter* waiter : graph_) {
    if (waiter->mark == Mark::kVisited && waiter->is_stuck) waiter->search_at = kForever;
  }
  for (Waiter* waiter : self_waiters_) {
    if (waiter->is_stuck) waiter->search_at = waiter->since + kSelfWaitLimit;
  }
  return {};
}

}  // namespace ptmon::collector
