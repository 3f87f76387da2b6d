#include "lab/runtime/scheduler/scheduler.h"

#include <fcntl.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <string_view>

#include "common/os/syscall.h"
#include "lab/runtime/scheduler/clocks.h"
#include "lab/runtime/scheduler/log.h"

namespace ptmon::lab::runtime {
namespace {

using State = Thread::State;

// First priorities lie between these. Promotions count up from one, demotions down from the other.
constexpr int64_t kHighestFirstPriority = int64_t{1} << 32;
constexpr int64_t kLowestFirstPriority = 0;
constexpr uint64_t kLongestPark = 3600 * os::kSecond;
constexpr uint64_t kLongestWayBack = 100 * os::kMillisecond;

struct Scheduler {
  std::atomic<const void*> lock_owner = nullptr;
  Thread* living = nullptr;
  Thread* running = nullptr;
  Thread* to_notify = nullptr;   // is notified once the lock is free
  Thread* timekeeper = nullptr;  // wakes at its deadline, while nobody runs
  bool should_choose = false;
  uint32_t held = 0;
  uint32_t outside = 0;
  uint64_t next_deadline = kNever;
  int64_t above = 0;
  int64_t below = 0;
  uint64_t draws = 0;
};
constinit Scheduler scheduler;

RunProgress& progress() { return arena()->progress; }

void lock() {
  for (const void* free = nullptr; !scheduler.lock_owner.compare_exchange_weak(free, &is_inside);
       free = nullptr) {
    if (this_thread != nullptr) this_thread->wants_lock.store(true);
    os::sys(SYS_sched_yield);
  }
  if (this_thread != nullptr) this_thread->wants_lock.store(false, std::memory_order_relaxed);
  progress().heartbeats.store(progress().heartbeats.load(std::memory_order_relaxed) + 1,
                              std::memory_order_relaxed);
}

void unlock() {
  Thread* thread = std::exchange(scheduler.to_notify, nullptr);
  scheduler.lock_owner.store(nullptr, std::memory_order_release);
  if (thread != nullptr) notify(thread->slot->futex);
}

bool is_waiting(const Thread& thread) {
  return thread.state == State::kBlocked || thread.state == State::kHeld;
}

bool has_running_timer(const Thread& thread) {
  return is_waiting(thread) && thread.deadline != kNever &&
         !(thread.state == State::kBlocked && thread.excludes_holds && scheduler.held > 0);
}

// Nothing in the program can notice if we skip time, unless a thread is away in the real world.
bool can_skip_time() { return arena()->config.uses_virtual_time && scheduler.outside == 0; }

void expire(Thread& thread) {
  if (thread.state == State::kHeld) return time_out_hold(thread);
  wake(thread, Waking::kTimedOut);
}

// While others can run, a wait that excludes holds must run out on the program's clock as well.
void expire_timers() {
  scheduler.next_deadline = kNever;
  for (Thread* thread = scheduler.living; thread != nullptr; thread = thread->next) {
    if (has_running_timer(*thread) && thread->deadline <= scheduler_time() &&
        (!thread->excludes_holds || thread->program_deadline <= program_time())) {
      expire(*thread);
    }
    if (has_running_timer(*thread))
      scheduler.next_deadline = std::min(scheduler.next_deadline, thread->deadline);
  }
}

void set_running(Thread* thread) {
  if (thread != nullptr && thread != scheduler.running) scheduler.to_notify = thread;
  scheduler.running = thread;
  scheduler.should_choose = false;
  progress().running.store(thread != nullptr ? thread->number : 0, std::memory_order_relaxed);
}

Thread* best_runnable() {
  Thread* best = nullptr;
  for (Thread* thread = scheduler.living; thread != nullptr; thread = thread->next) {
    if (thread->state == State::kRunnable && (best == nullptr || thread->priority > best->priority))
      best = thread;
  }
  return best;
}

Thread* first_to_time_out() {
  Thread* first = nullptr;
  for (Thread* thread = scheduler.living; thread != nullptr; thread = thread->next) {
    if (has_running_timer(*thread) && (first == nullptr || thread->deadline < first->deadline))
      first = thread;
  }
  return first;
}

// Whether a thread of this process runs, or would if it had a core. False if /proc cannot tell.
bool is_awake(uint32_t tid) {
  std::array<char, 64> text;  // NOLINT(*-member-init): filling it would call memset
  // os::Text would call memcpy, which a probe must not. So backwards, as the digits come.
  size_t begin = text.size();
  const auto prepend = [&](std::string_view part) {
    for (size_t left = part.size(); left > 0; --left) text[--begin] = part[left - 1];
  };
  text[--begin] = '\0';
  prepend("/stat");
  for (; tid > 0; tid /= 10) text[--begin] = static_cast<char>('0' + tid % 10);
  prepend("/proc/self/task/");
  const os::Descriptor file(os::sys(SYS_openat, AT_FDCWD, &text[begin], O_RDONLY | O_CLOEXEC));

  // "id (name) state ...". The name may hold a parenthesis of its own.
  for (long end = os::sys(SYS_read, file.get(), text.data(), text.size()); end >= 3; --end) {
    const char* field = text.data() + end - 3;
    if (field[0] == ')') return field[2] == 'R' || field[2] == 'D';
  }
  return false;
}

// A thread outside that has been woken, say by a write to its pipe, is on its way back. If it would
// be chosen, it is waited for. Otherwise the kernel's timing would decide the order.
void await_returns() {
  const uint64_t end = program_time() + kLongestWayBack;
  for (bool is_anyone_coming = true; is_anyone_coming;) {
    is_anyone_coming = false;
    const Thread* best = best_runnable();
    for (Thread* thread = scheduler.living; thread != nullptr; thread = thread->next) {
      if (thread->state != State::kOutside ||
          (best != nullptr && best->priority > thread->priority))
        continue;
      if (thread->wants_lock) {
        set_state(*thread, State::kRunnable);
      } else if (!thread->is_long_away && is_awake(thread->slot->tid)) {
        thread->is_long_away = program_time() > end;
        is_anyone_coming = true;
      }
    }
    if (is_anyone_coming) os::sys(SYS_sched_yield);
  }
}

void choose() {
  scheduler.timekeeper = nullptr;
  progress().is_stalled.store(false, std::memory_order_relaxed);
  while (true) {
    expire_timers();
    if (scheduler.outside > 0) await_returns();
    set_running(best_runnable());
    if (scheduler.running != nullptr) return;
    Thread* earliest = first_to_time_out();
    if (earliest == nullptr) return progress().is_stalled.store(scheduler.outside == 0);
    const bool is_real = earliest->state == State::kHeld ? scheduler.outside > 0 : !can_skip_time();
    if (is_real && program_time() < earliest->program_deadline) {
      scheduler.timekeeper = scheduler.to_notify = earliest;
      return;
    }
    advance_clock(earliest->deadline - std::min(earliest->deadline, scheduler_time()));
    expire(*earliest);
  }
}

// `beats` is as it was before the caller took the lock.
void obey_driver(uint64_t heartbeats) {
  if (progress().should_retry.exchange(false)) {
    for (Thread* thread = scheduler.living; thread != nullptr; thread = thread->next) {
      if (thread->state == State::kBlocked && thread->wait.can_retry) wake(*thread, Waking::kRetry);
    }
  }
  if (scheduler.running != nullptr && progress().stuck_at.exchange(0) == heartbeats) {
    fetch_stored_value();
    set_state(*scheduler.running, State::kOutside);
    scheduler.running->is_long_away = false;
    demote(*scheduler.running);  // so that few choices have to wait for it
    set_running(nullptr);
  }
}

[[gnu::noinline]] void park(Thread& self) {
  SharedThread& slot = *self.slot;
  slot.registers = registers_here(self);
  slot.is_parked.store(true);
  while (scheduler.running != &self) {
    const uint32_t seen = slot.futex.load();
    const uint64_t limit =
        scheduler.timekeeper == &self
            ? self.program_deadline - std::min(self.program_deadline, program_time())
            : kLongestPark;
    unlock();
    const long result = await_notify(slot.futex, seen, limit);
    lock();
    if (result == -EINTR && self.state == State::kBlocked && self.wait.ends_on_signal)
      wake(self, Waking::kInterrupted);
    obey_driver(progress().heartbeats.load(std::memory_order_relaxed) - 1);
    if (scheduler.running == nullptr) choose();
  }
  slot.is_parked.store(false);
}

// No wait may end early by the program's own clock. The exception is a sleep in virtual time while
// we hold a thread: there the clock stands still, so that the hold cannot cause a time-out.
void catch_up(Thread& self) {
  const uint64_t deadline = std::exchange(self.program_deadline, kNever);
  if (self.waking != Waking::kTimedOut || deadline == kNever) return;
  if (can_skip_time() && scheduler.held > 0 && self.wait.object == 0) return;
  for (uint64_t time = program_time(); time < deadline; time = program_time()) {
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
bool SchedulerLock::is_held_by_caller() { return scheduler.lock_owner.load() == &is_inside; }

Thread* living_threads() { return scheduler.living; }

void add_thread(Thread& thread) {
  switch (arena()->config.policy) {
    case Policy::kOldestFirst: thread.priority = kHighestFirstPriority - thread.number; break;
    case Policy::kYoungestFirst: thread.priority = thread.number; break;
    case Policy::kRandom:
      thread.priority =
          static_cast<int64_t>(scrambled(arena()->config.seed + thread.slot->key) >> 32);
      break;
  }
  Thread** link = &scheduler.living;
  while (*link != nullptr) link = &(*link)->next;
  *link = &thread;
  set_state(thread, State::kRunnable);
}

void remove_thread(Thread& self) {
  Thread** link = &scheduler.living;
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
  count(scheduler.held, State::kHeld);
  count(scheduler.outside, State::kOutside);
  thread.state = state;
  scheduler.should_choose = true;
}

void wake(Thread& thread, Waking why) {
  thread.waking = why;
  set_state(thread, State::kRunnable);
}

void promote(Thread& thread) {
  thread.priority = kHighestFirstPriority + ++scheduler.above;
  scheduler.should_choose = true;
}

void demote(Thread& thread) {
  thread.priority = kLowestFirstPriority - ++scheduler.below;
  scheduler.should_choose = true;
}

void set_deadline(Thread& thread, uint64_t limit) {
  thread.deadline = limit == kNever ? kNever : scheduler_time() + limit;
  thread.program_deadline = limit == kNever ? kNever : program_time() + limit;
}

uint64_t random_number() { return scrambled(scrambled(arena()->config.seed) + ++scheduler.draws); }

uint64_t scheduler_time() { return progress().clock.load(std::memory_order_relaxed); }

void advance_clock(uint64_t nanoseconds) {
  progress().clock.store(scheduler_time() + nanoseconds, std::memory_order_relaxed);
  if (scheduler.held == 0) return;
  progress().held_time.fetch_add(nanoseconds, std::memory_order_relaxed);
  for (Thread* thread = scheduler.living; thread != nullptr; thread = thread->next) {
    if (thread->state == State::kBlocked && thread->excludes_holds) thread->deadline += nanoseconds;
  }
}

void wait_until_running(Thread& self) {
  if (scheduler.running == &self) return fetch_stored_value();
  if (self.state == State::kOutside) {
    // No schedule has decided this moment, so the running thread is not preempted.
    const bool should_choose = scheduler.should_choose;
    set_state(self, State::kRunnable);
    scheduler.should_choose = should_choose;
  }
  resume_if_idle();
  if (scheduler.running != &self) park(self);
}

void reschedule(Thread& self) {
  if (scheduler.should_choose || scheduler_time() >= scheduler.next_deadline) choose();
  if (scheduler.running != &self) park(self);
  catch_up(self);
}

void resume_if_idle() {
  if (scheduler.running == nullptr) choose();
}

}  // namespace ptmon::lab::runtime
