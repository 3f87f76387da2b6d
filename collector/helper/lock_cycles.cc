#include "collector/helper/lock_cycles.h"

#include <pthread.h>

#include <algorithm>

#include "collector/state/process.h"
#include "collector/state/self_memory.h"

namespace ptmon::collector {
namespace {

using format::SyncEvent;
using format::SyncOp;

// Some programs use a mutex as a semaphore: one thread locks it twice, and another unlocks it. So a
// thread that waits for itself gets longer.
constexpr uint64_t kSelfWaitLimit = 10 * os::kSecond;

SyncEvent unpack(uint64_t waiting) { return {0, 0, waiting, 0}; }

bool can_deadlock(SyncOp op) {
  return op == SyncOp::kMutexLock || op == SyncOp::kReadLock || op == SyncOp::kWriteLock ||
         op == SyncOp::kSpinLock || op == SyncOp::kJoin;
}

// glibc records no owner for these, but the holder is blocked, so its ring is still.
bool ring_shows_held(const ThreadSlot& thread, uintptr_t lock, SyncOp acquire, SyncOp release) {
  static constinit std::array<SyncEvent, SyncRing::kCapacity> buffer{};
  const auto events = thread.ring.copy_latest(buffer).events;
  int releases = 0;
  for (auto event = events.rbegin(); event != events.rend(); ++event) {
    if (event->object != lock) continue;
    if (event->op() == release) ++releases;
    if (event->op() == SyncOp::kWriteLock) --releases;
    if (event->op() == acquire && --releases < 0) return true;
  }
  return false;
}

}  // namespace

void LockCycles::update_waiters() {
  std::vector<Waiter> current;
  const uint64_t time = os::now();
  threads.for_each([&](ThreadSlot& thread) {
    const uint64_t waiting = thread.waiting;
    if (!thread.is_running() || !can_deadlock(unpack(waiting).op())) return;
    Waiter waiter{&thread, thread.number, waiting, thread.ring.count(), time, false, false,
                  0,       false};
    const auto before = std::find_if(waiters_.begin(), waiters_.end(), [&](const Waiter& old) {
      return old.number == waiter.number && old.waiting == waiting &&
             old.progress == waiter.progress;
    });
    if (before != waiters_.end()) waiter = *before;
    waiter.stuck = time >= waiter.since + kLeastWait;
    current.push_back(waiter);
  });
  waiters_ = std::move(current);

  for (Waiter& waiter : waiters_) {
    if (!waiter.stuck && waiters_.size() < 2) continue;
    const SyncEvent wait = unpack(waiter.waiting);
    if (wait.op() == SyncOp::kMutexLock) {
      const auto mutex = read_value<pthread_mutex_t>(wait.detail());
      waiter.owner = mutex ? static_cast<uint32_t>(mutex->__data.__owner) : 0;
    } else if (wait.op() == SyncOp::kReadLock || wait.op() == SyncOp::kWriteLock) {
      const auto lock = read_value<pthread_rwlock_t>(wait.detail());
      waiter.owner = lock ? static_cast<uint32_t>(lock->__data.__cur_writer) : 0;
      waiter.prefers_writers =
          lock && lock->__data.__flags == PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP;
    }
  }
}

bool LockCycles::holds(const Waiter& holder, const Waiter& waiter) {
  const SyncEvent wait = unpack(waiter.waiting);
  const ThreadSlot& thread = *holder.slot;
  if (waiter.owner != 0) return waiter.owner == thread.tid;
  switch (wait.op()) {
    case SyncOp::kJoin: return thread.handle == wait.detail();
    case SyncOp::kReadLock:
      return waiter.prefers_writers &&
             holder.waiting == SyncEvent::pack(SyncOp::kWriteLock, wait.detail());
    case SyncOp::kWriteLock:
      return ring_shows_held(thread, wait.detail(), SyncOp::kReadLock, SyncOp::kRwUnlock);
    case SyncOp::kSpinLock:
      return ring_shows_held(thread, wait.detail(), SyncOp::kSpinLock, SyncOp::kSpinUnlock);
    default: return false;
  }
}

// A depth-first search that leaves `path` as the cycle.
bool LockCycles::extend(std::vector<size_t>& path, std::vector<bool>& visited) const {
  const Waiter& last = waiters_[path.back()];
  visited[path.back()] = true;
  for (size_t next = 0; next < waiters_.size(); ++next) {
    const Waiter& holder = waiters_[next];
    if (holder.reported || !holds(holder, last)) continue;
    if (&holder == &last && os::now() < last.since + kSelfWaitLimit) continue;
    if (const auto start = std::find(path.begin(), path.end(), next); start != path.end()) {
      path.erase(path.begin(), start);
      return true;
    }
    if (visited[next] || path.size() == ProcessState::kLongestCycle) continue;
    path.push_back(next);
    if (extend(path, visited)) return true;
    path.pop_back();
  }
  return false;
}

void LockCycles::set_aside(const std::vector<ThreadSlot*>& cycle) {
  for (Waiter& waiter : waiters_) {
    waiter.reported |= std::find(cycle.begin(), cycle.end(), waiter.slot) != cycle.end();
  }
}

std::vector<ThreadSlot*> LockCycles::poll() {
  update_waiters();
  has_suspects_ = false;
  std::vector<bool> visited(waiters_.size());
  for (size_t start = 0; start < waiters_.size(); ++start) {
    if (visited[start] || waiters_[start].reported) continue;
    std::vector<size_t> path{start};
    if (!extend(path, visited)) continue;
    has_suspects_ = true;
    // The owners were read after the waits, so check that nobody has moved in between.
    const bool still = std::all_of(path.begin(), path.end(), [&](size_t index) {
      const Waiter& member = waiters_[index];
      return member.stuck && member.slot->waiting == member.waiting &&
             member.slot->ring.count() == member.progress;
    });
    if (!still) continue;
    std::vector<ThreadSlot*> cycle;
    cycle.reserve(path.size());
    for (const size_t index : path) cycle.push_back(waiters_[index].slot);
    return cycle;
  }
  return {};
}

}  // namespace ptmon::collector
