#include "localizer/inference/paths/recorded_imports.h"

#include <algorithm>
#include <initializer_list>

namespace ptmon::inference::paths {
namespace {

// A name that ends in * is a prefix.
bool is_among(std::string_view import, std::initializer_list<std::string_view> names) {
  return std::any_of(names.begin(), names.end(), [&](std::string_view name) {
    return name.ends_with('*') ? import.starts_with(name.substr(0, name.size() - 1))
                               : import == name;
  });
}

}  // namespace

CallKinds kind_of(std::string_view import) {
  if (import.empty()) return 0;
  if (is_among(import, {"pthread_mutex_lock", "pthread_mutex_unlock", "pthread_rwlock_rdlock",
                        "pthread_rwlock_wrlock", "pthread_rwlock_unlock", "pthread_spin_lock",
                        "pthread_spin_unlock", "mtx_lock", "mtx_unlock"}))
    return kLocking;
  if (is_among(import, {"malloc", "calloc", "realloc", "aligned_alloc", "memalign",
                        "posix_memalign", "_Znwm*", "_Znam*"}))
    return kAllocating;
  if (is_among(import, {"free", "_ZdlPv*", "_ZdaPv*"})) return kFreeing;
  if (is_among(import, {"usleep", "sleep", "nanosleep", "clock_nanosleep"})) return kSleeping;
  const bool is_threading =
      starts_thread(import) || joins_thread(import) ||
      is_among(import, {"pthread_cond_wait", "pthread_cond_timedwait", "pthread_cond_clockwait",
                        "pthread_cond_signal", "pthread_cond_broadcast", "sem_wait", "sem_post",
                        "pthread_barrier_wait", "cnd_wait", "cnd_timedwait", "cnd_signal",
                        "cnd_broadcast"});
  return is_threading ? kThreading : 0;
}

bool starts_thread(std::string_view import) {
  return is_among(import, {"pthread_create", "thrd_create", "_ZNSt6thread15_M_start_thread*"});
}

bool joins_thread(std::string_view import) {
  return is_among(import, {"pthread_join", "thrd_join", "_ZNSt6thread4joinEv"});
}

bool awaits_thread(std::string_view import) {
  return is_among(import,
                  {"pthread_cond_wait", "cnd_wait", "sem_wait", "pthread_barrier_wait",
                   "_ZNSt18condition_variable4wait*",
                   "_ZNSt28__atomic_futex_unsigned_base19_M_futex_wait*", "pause", "sigwait"});
}

bool may_call_back(std::string_view import) {
  return is_among(import,
                  {"pthread_once", "call_once", "qsort*", "bsearch", "exit", "dlopen", "dlclose"});
}

}  // namespace ptmon::inference::paths
