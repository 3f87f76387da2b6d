// The lives of threads.

#include <sys/resource.h>

#include <algorithm>
#include <climits>
#include <new>

#include "lab/runtime/hooks/hook.h"
#include "lab/runtime/probes/signals.h"
#include "lab/runtime/scheduler/scheduler.h"

extern "C" void* __libc_stack_end;

namespace ptmon::lab::runtime {
namespace {

using Routine = void* (*)(void*);

constinit std::span<Thread> threads;
constinit pthread_key_t ending_key = 0;

// Null when there are too many. Such a thread runs freely and unseen.
Thread* new_thread(ThreadKey key) {
  const uint32_t index = arena()->progress.threads.fetch_add(1);
  if (index >= threads.size()) return nullptr;
  Thread& thread = *new (&threads[index]) Thread;
  thread.number = index + 1;
  thread.slot = &arena()->threads[index];
  thread.slot->key = key;
  thread.slot->has_ended = thread.slot->has_pending = false;
  return &thread;
}

// Handles are reused, so this finds the latest thread that has the handle.
Thread* find_thread(pthread_t handle) {
  for (size_t count = std::min<size_t>(arena()->progress.threads, threads.size()); count > 0;
       --count) {
    if (threads[count - 1].handle == handle) return &threads[count - 1];
  }
  return nullptr;
}

// Called once for each round of the destructors of thread-specific data. Those are the program's
// code, so the thread stays scheduled until the last round.
void end_thread(void* value) {
  if (const auto round = reinterpret_cast<uintptr_t>(value);
      round < PTHREAD_DESTRUCTOR_ITERATIONS) {
    pthread_setspecific(ending_key, reinterpret_cast<void*>(round + 1));
    return;
  }
  if (Thread* self = scheduled_thread()) {
    record(*self, reach(*self, site_at(self->slot->start_routine) + 1, Action::kEnd, self->number));
    wake_waiters(address_of(self));
    const SchedulerLock lock;
    wait_until_running(*self);
    abandon_holds_on(*self);
    remove_thread(*self);
  }
  this_thread = nullptr;
  release_thread_from_probes();
}

void begin_thread(Thread& self) {
  const Inside inside;
  this_thread = &self;
  self.slot->tid.store(os::thread_id());
  pthread_setspecific(ending_key, reinterpret_cast<void*>(1));
  prepare_thread_for_probes(self.number);
}

void* run_thread(void* thread) {
  Thread& self = *static_cast<Thread*>(thread);
  begin_thread(self);
  if (is_scheduled())
    record(self, reach(self, site_at(self.slot->start_routine), Action::kStart, self.number));
  return reinterpret_cast<Routine>(self.slot->start_routine)(
      reinterpret_cast<void*>(self.slot->start_argument));
}

void note_stack(const Thread& thread) {
  const Inside inside;
  const OwnHeap heap;
  const auto [begin, end] = stack_of(thread.handle);
  thread.slot->stack_begin = begin;
  thread.slot->stack_end = end;
}

}  // namespace

bool adopt_main_thread() {
  std::byte* pages = os::map_pages(Arena::kMostThreads * sizeof(Thread));
  if (pages == nullptr) return false;
  threads = {reinterpret_cast<Thread*>(pages), Arena::kMostThreads};
  pthread_key_create(&ending_key, end_thread);
  Thread& self = *new_thread(1);
  self.handle = pthread_self();
  rlimit limit{};
  getrlimit(RLIMIT_STACK, &limit);
  self.slot->stack_end = address_of(__libc_stack_end);
  self.slot->stack_begin = self.slot->stack_end - std::min<uint64_t>(limit.rlim_cur, 1 << 30);
  begin_thread(self);
  if (!is_scheduled()) return true;
  const SchedulerLock lock;
  add_thread(self);
  wait_until_running(self);
  return true;
}

PTMON_LAB_HOOK(int, pthread_create,
               (pthread_t * handle, const pthread_attr_t* attributes, Routine routine,
                void* argument)) {
  Thread* parent = arena() != nullptr && !is_inside ? this_thread : nullptr;
  if (parent != nullptr) probe_new_modules();
  Event step = parent != nullptr && is_scheduled()
                   ? reach_call(*parent, PTMON_LAB_CALLER, Action::kCreate, 0)
                   : Event{};
  Thread* child = parent != nullptr ? new_thread(static_cast<ThreadKey>(scrambled(
                                          uint64_t{parent->slot->key} << 32 | ++parent->children)))
                                    : nullptr;
  if (child == nullptr) return PTMON_REAL(pthread_create)(handle, attributes, routine, argument);
  child->slot->start_routine = reinterpret_cast<uint64_t>(routine);
  child->slot->start_argument = address_of(argument);
  const int error = PTMON_REAL(pthread_create)(handle, attributes, run_thread, child);
  if (error != 0 || !is_scheduled()) return error;
  child->handle = *handle;
  postponing_signals([&] { note_stack(*child); });
  step.address = child->number;
  record(*parent, step);
  const SchedulerLock lock;
  add_thread(*child);
  return 0;
}

PTMON_LAB_HOOK(int, pthread_join, (pthread_t handle, void** result)) {
  Thread* self = scheduled_thread();
  Thread* other = self != nullptr ? find_thread(handle) : nullptr;
  if (other == nullptr || other == self) return PTMON_REAL(pthread_join)(handle, result);
  const Event step = reach_call(*self, PTMON_LAB_CALLER, Action::kJoin, other->number);
  while (other->state != Thread::State::kEnded) {
    pthread_testcancel();
    block(*self, step, {.object = address_of(other), .can_be_cancelled = true});
  }
  record(*self, step);
  other->handle = 0;
  self->calls_begun = std::max(self->calls_begun, other->calls_begun);
  int cancel_state = 0;
  pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
  arena()->progress.will_return.store(true);
  const int error = PTMON_REAL(pthread_join)(handle, result);
  arena()->progress.will_return.store(false);
  pthread_setcancelstate(cancel_state, nullptr);
  return error;
}

PTMON_LAB_HOOK(int, pthread_cancel, (pthread_t handle)) {
  const int error = PTMON_REAL(pthread_cancel)(handle);
  if (!is_scheduled() || is_inside) return error;
  const SchedulerLock lock;
  Thread* other = find_thread(handle);
  if (other != nullptr && other->state == Thread::State::kBlocked && other->wait.can_be_cancelled) {
    wake(*other, Waking::kRetry);
    resume_if_idle();
  }
  return error;
}

}  // namespace ptmon::lab::runtime
