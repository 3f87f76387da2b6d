#include "lab/runtime/turns.h"

#include <algorithm>
#include <cerrno>

#include "lab/runtime/clocks.h"
#include "lab/runtime/holds.h"
#include "lab/runtime/kernel_state.h"
#include "lab/runtime/log.h"

namespace ptmon::lab::runtime {
namespace {

using State = Thread::State;

// First priorities lie between these. Promotions count up from one, demotions down from the other.
constexpr int64_t kHighestFirstPriority = int64_t{1} << 32;
constexpr int64_t kLowestFirstPriority = 0;
constexpr uint64_t kLongestPark = 3600 * os::kSecond;
constexpr uint64_t kLongestWayBack = 100 * os::kMillisecond;

struct Turns {
  std::atomic<const void*> lock_owner = nullptr;
  Thread* living = nullptr;
  Thread* running = nullptr;
  Thread* to_ring = nullptr;     // once the lock is free
  Thread* timekeeper = nullptr;  // wakes at its deadline, while nobody runs
  bool should_choose = false;
  uint32_t held = 0;
  uint32_t outside = 0;
  uint64_t next_deadline = kNever;
  int64_t above = 0;
  int64_t below = 0;
  uint64_t draws = 0;
};
constinit Turns turns;

Progress& progress() { return arena()->progress; }

void lock() {
  for (const void* free = nullptr; !turns.lock_owner.compare_exchange_weak(free, &is_inside);
       free = nullptr) {
    if (this_thread != nullptr) this_thread->wants_lock.store(true);
    os::sys(SYS_sched_yield);
  }
  if (this_thread != nullptr) this_thread->wants_lock.store(false, std::memory_order_relaxed);
  progress().beats.store(progress().beats.load(std::memory_order_relaxed) + 1,
                         std::memory_order_relaxed);
}

void unlock() {
  Thread* thread = std::exchange(turns.to_ring, nullptr);
  turns.lock_owner.store(nullptr, std::memory_order_release);
  if (thread != nullptr) ring(thread->slot->gate);
}

bool is_waiting(const Thread& thread) {
  return thread.state == State::kBlocked || thread.state == State::kHeld;
}

bool has_running_timer(const Thread& thread) {
  return is_waiting(thread) && thread.deadline != kNever &&
         !(thread.state == State::kBlocked && thread.is_patient && turns.held > 0);
}

// Nothing in the program can notice if we skip time, unless a thread is away in the real world.
bool can_skip_time() { return arena()->orders.is_hasty && turns.outside == 0; }

void expire(Thread& thread) {
  if (thread.state == State::kHeld) return lose_patience(thread);
  wake(thread, Waking::kTimedOut);
}

// While others can run, a patient wait must have run out on the program's clock as well.
void expire_timers() {
  turns.next_deadline = kNever;
  for (Thread* thread = turns.living; thread != nullptr; thread = thread->next) {
    if (has_running_timer(*thread) && thread->deadline <= scheduler_time() &&
        (!thread->is_patient || thread->seen_deadline <= seen_time())) {
      expire(*thread);
    }
    if (has_running_timer(*thread))
      turns.next_deadline = std::min(turns.next_deadline, thread->deadline);
  }
}

void give_turn(Thread* thread) {
  if (thread != nullptr && thread != turns.running) turns.to_ring = thread;
  turns.running = thread;
  turns.should_choose = false;
  progress().running.store(thread != nullptr ? thread->number : 0, std::memory_order_relaxed);
}

Thread* best_runnable() {
  Thread* best = nullptr;
  for (Thread* thread = turns.living; thread != nullptr; thread = thread->next) {
    if (thread->state == State::kRunnable && (best == nullptr || thread->priority > best->priority))
      best = thread;
  }
  return best;
}

Thread* first_to_time_out() {
  Thread* first = nullptr;
  for (Thread* thread = turns.living; thread != nullptr; thread = thread->next) {
    if (has_running_timer(*thread) && (first == nullptr || thread->deadline < first->deadline))
      first = thread;
  }
  return first;
}

// A thread outside that has been woken, say by a write to its pipe, is on its way back. If it would
// get the turn, it is waited for. Otherwise the kernel's timing would decide the order.
void await_returns() {
  const uint64_t end = seen_time() + kLongestWayBack;
  for (bool is_anyone_coming = true; is_anyone_coming;) {
    is_anyone_coming = false;
    const Thread* best = best_runnable();
    for (Thread* thread = turns.living; thread != nullptr; thread = thread->next) {
      if (thread->state != State::kOutside ||
          (best != nullptr && best->priority > thread->priority))
        continue;
      if (thread->wants_lock) {
        set_state(*thread, State::kRunnable);
      } else if (!thread->is_long_away && is_awake(thread->slot->tid)) {
        thread->is_long_away = seen_time() > end;
        is_anyone_coming = true;
      }
    }
    if (is_anyone_coming) os::sys(SYS_sched_yield);
  }
}

void choose() {
  turns.timekeeper = nullptr;
  progress().is_stalled.store(false, std::memory_order_relaxed);
  while (true) {
    expire_timers();
    if (turns.outside > 0) await_returns();
    give_turn(best_runnable());
    if (turns.running != nullptr) return;
    Thread* earliest = first_to_time_out();
    if (earliest == nullptr) return progress().is_stalled.store(turns.outside == 0);
    const bool is_real = earliest->state == State::kHeld ? turns.outside > 0 : !can_skip_time();
    if (is_real && seen_time() < earliest->seen_deadline) {
      turns.timekeeper = turns.to_ring = earliest;
      return;
    }
    advance_clock(earliest->deadline - std::min(earliest->deadline, scheduler_time()));
    expire(*earliest);
  }
}

// `beats` is as it was before the caller took the lock.
void obey_driver(uint64_t beats) {
  if (progress().should_retry.exchange(false)) {
    for (Thread* thread = turns.living; thread != nullptr; thread = thread->next) {
      if (thread->state == State::kBlocked && thread->wait.can_retry) wake(*thread, Waking::kRetry);
    }
  }
  if (turns.running != nullptr && progress().stuck_at.exchange(0) == beats) {
    fetch_stored_value();
    set_state(*turns.running, State::kOutside);
    turns.running->is_long_away = false;
    demote(*turns.running);  // so that few choices have to wait for it
    give_turn(nullptr);
  }
}

[[gnu::noinline]] void park(Thread& self) {
  ThreadSlot& slot = *self.slot;
  slot.registers = registers_here(self);
  slot.is_parked.store(true);
  while (turns.running != &self) {
    const uint32_t seen = slot.gate.load();
    const uint64_t limit = turns.timekeeper == &self
                               ? self.seen_deadline - std::min(self.seen_deadline, seen_time())
                               : kLongestPark;
    unlock();
    const long result = await_ring(slot.gate, seen, limit);
    lock();
    if (result == -EINTR && self.state == State::kBlocked && self.wait.ends_on_signal)
      wake(self, Waking::kInterrupted);
    obey_driver(progress().beats.load(std::memory_order_relaxed) - 1);
    if (turns.running == nullptr) choose();
  }
  slot.is_parked.store(false);
}

// No wait may end early by the program's own clock. The exception is a sleep in a hasty run while
// we hold a thread: there the clock stands still, so that the hold cannot cause a time-out.
void catch_up(Thread& self) {
  const uint64_t deadline = std::exchange(self.seen_deadline, kNever);
  if (self.waking != Waking::kTimedOut || deadline == kNever) return;
  if (can_skip_time() && turns.held > 0 && self.wait.object == 0) return;
  for (uint64_t time = seen_time(); time < deadline; time = seen_time()) {
    if (can_skip_time()) return skip_time(deadline - time);
    progress().will_return.store(true);
    unlock();
    os::sleep_for(deadline - time);
    lock();
    progress().will_return.store(false);
  }
}

}  // namespace

SchedulerLock::SchedulerLock() { lock(); }
SchedulerLock::~SchedulerLock() { unlock(); }
bool SchedulerLock::is_held_by_caller() { return turns.lock_owner.load() == &is_inside; }

Thread* living_threads() { return turns.living; }

void admit(Thread& thread) {
  switch (arena()->orders.policy) {
    case Policy::kOldestFirst: thread.priority = kHighestFirstPriority - thread.number; break;
    case Policy::kYoungestFirst: thread.priority = thread.number; break;
    case Policy::kRandom:
      thread.priority =
          static_cast<int64_t>(scrambled(arena()->orders.seed + thread.slot->key) >> 32);
      break;
  }
  Thread** link = &turns.living;
  while (*link != nullptr) link = &(*link)->next;
  *link = &thread;
  set_state(thread, State::kRunnable);
}

void dismiss(Thread& self) {
  Thread** link = &turns.living;
  while (*link != &self) link = &(*link)->next;
  *link = self.next;
  set_state(self, State::kEnded);
  self.slot->has_ended = true;
  choose();
}

void set_state(Thread& thread, State state) {
  const auto count = [&](uint32_t& counter, State counted) {
    counter += (state == counted ? 1U : 0U) - (thread.state == counted ? 1U : 0U);
  };
  count(turns.held, State::kHeld);
  count(turns.outside, State::kOutside);
  thread.state = state;
  turns.should_choose = true;
}

void wake(Thread& thread, Waking why) {
  thread.waking = why;
  set_state(thread, State::kRunnable);
}

void promote(Thread& thread) {
  thread.priority = kHighestFirstPriority + ++turns.above;
  turns.should_choose = true;
}

void demote(Thread& thread) {
  thread.priority = kLowestFirstPriority - ++turns.below;
  turns.should_choose = true;
}

void set_deadline(Thread& thread, uint64_t limit) {
  thread.deadline = limit == kNever ? kNever : scheduler_time() + limit;
  thread.seen_deadline = limit == kNever ? kNever : seen_time() + limit;
}

uint64_t random_number() { return scrambled(scrambled(arena()->orders.seed) + ++turns.draws); }

uint64_t scheduler_time() { return progress().clock.load(std::memory_order_relaxed); }

void advance_clock(uint64_t nanoseconds) {
  progress().clock.store(scheduler_time() + nanoseconds, std::memory_order_relaxed);
  if (turns.held == 0) return;
  progress().held_time.fetch_add(nanoseconds, std::memory_order_relaxed);
  for (Thread* thread = turns.living; thread != nullptr; thread = thread->next) {
    if (thread->state == State::kBlocked && thread->is_patient) thread->deadline += nanoseconds;
  }
}

void take_turn(Thread& self) {
  if (turns.running == &self) return fetch_stored_value();
  if (self.state == State::kOutside) {
    // No schedule has decided this moment, so the running thread keeps its turn.
    const bool should_choose = turns.should_choose;
    set_state(self, State::kRunnable);
    turns.should_choose = should_choose;
  }
  resume_if_idle();
  if (turns.running != &self) park(self);
}

void offer_turn(Thread& self) {
  if (turns.should_choose || scheduler_time() >= turns.next_deadline) choose();
  if (turns.running != &self) park(self);
  catch_up(self);
}

void resume_if_idle() {
  if (turns.running == nullptr) choose();
}

}  // namespace ptmon::lab::runtime
