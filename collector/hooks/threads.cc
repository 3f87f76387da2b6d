// Creating and joining threads.

#include "collector/hooks/hook.h"
#include "collector/hooks/lifecycle.h"

namespace ptmon::collector {
namespace {

template <typename Result>
Result run_thread(void* slot) {
  ThreadSlot& self = *static_cast<ThreadSlot*>(slot);
  enter_thread(self, address_of(__builtin_dwarf_cfa()));
  return reinterpret_cast<Result (*)(void*)>(self.life.start_routine)(
      reinterpret_cast<void*>(self.life.start_argument));
}

template <typename Result, typename Create>
int create_thread(const pthread_attr_t* attributes, Result (*routine)(void*), void* argument,
                  Caller caller, Create create) {
  ThreadSlot* child = prepare_thread(reinterpret_cast<uintptr_t>(routine), address_of(argument),
                                     stack_size_of(attributes));
  if (child == nullptr) return create(routine, argument);
  // The attributes may give the thread a mask of its own.
  if (sigset_t mask; attributes != nullptr && pthread_attr_getsigmask_np(attributes, &mask) == 0)
    child->life.inherited_signals = {};
  record_slow_call(SyncOp::kCreate, child->number, 0, caller);
  const int result = create(run_thread<Result>, child);
  if (result != 0) abandon_thread(*child);
  return result;
}

int joined(pthread_t handle, Caller caller, int result) {
  if (result == 0) record_slow_call(SyncOp::kJoin, threads.number_of(handle), 0, caller);
  return result;
}

template <typename Call>
int join(pthread_t handle, Caller caller, Call call) {
  return joined(handle, caller, wait_in(SyncOp::kJoin, handle, caller, call));
}

}  // namespace

PTMON_HOOK(int, pthread_create,
           (pthread_t * handle, const pthread_attr_t* attributes, void* (*routine)(void*),
            void* argument)) {
  return create_thread(attributes, routine, argument, PTMON_CALLER, [&](auto entry, void* data) {
    return next().pthread_create(handle, attributes, entry, data);
  });
}

PTMON_HOOK_IF_LIBCS(int, thrd_create, (thrd_t * handle, thrd_start_t routine, void* argument)) {
  return create_thread(nullptr, routine, argument, PTMON_CALLER, [&](auto entry, void* data) {
    return next().thrd_create(handle, entry, data);
  });
}

PTMON_HOOK(int, pthread_join, (pthread_t handle, void** result)) {
  return join(handle, PTMON_CALLER, [&] { return next().pthread_join(handle, result); });
}

PTMON_HOOK_IF_LIBCS(int, thrd_join, (thrd_t handle, int* result)) {
  return join(handle, PTMON_CALLER, [&] { return next().thrd_join(handle, result); });
}

PTMON_HOOK(int, pthread_tryjoin_np, (pthread_t handle, void** result)) {
  return joined(handle, PTMON_CALLER, next().pthread_tryjoin_np(handle, result));
}

PTMON_HOOK(int, pthread_timedjoin_np, (pthread_t handle, void** result, const timespec* deadline)) {
  return joined(handle, PTMON_CALLER, next().pthread_timedjoin_np(handle, result, deadline));
}

PTMON_HOOK(int, pthread_clockjoin_np,
           (pthread_t handle, void** result, clockid_t clock, const timespec* deadline)) {
  return joined(handle, PTMON_CALLER, next().pthread_clockjoin_np(handle, result, clock, deadline));
}

}  // namespace ptmon::collector
