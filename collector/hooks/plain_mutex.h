// Takes a free mutex of the default kind without calling libc. A hook that must record after the
// call cannot jump to it, and on some processors the call and return cost half as much as the lock.
#pragma once

#include <pthread.h>

#include <cstdint>
#include <cstring>

namespace ptmon::collector {

// Anything unusual, such as a free mutex with an owner, is left to libc.
[[gnu::always_inline]] inline bool take_if_plain(pthread_mutex_t& mutex, uint32_t tid) {
  auto& fields = mutex.__data;
  int free = 0;
  if ((__atomic_load_n(&fields.__kind, __ATOMIC_RELAXED) |
       __atomic_load_n(&fields.__owner, __ATOMIC_RELAXED)) != 0 ||
      !__atomic_compare_exchange_n(&fields.__lock, &free, 1, false, __ATOMIC_ACQUIRE,
                                   __ATOMIC_RELAXED)) {
    return false;
  }
  fields.__owner = static_cast<int>(tid);
  ++fields.__nusers;
  return true;
}

// Whether take_if_plain leaves the same bytes in a mutex as libc does, which lock elision prevents.
inline bool takes_as(int (*lock)(pthread_mutex_t*), int (*unlock)(pthread_mutex_t*), uint32_t tid) {
  pthread_mutex_t theirs = PTHREAD_MUTEX_INITIALIZER;
  pthread_mutex_t ours = PTHREAD_MUTEX_INITIALIZER;
  if (!take_if_plain(ours, tid) || lock(&theirs) != 0) return false;
  const bool is_same = std::memcmp(theirs.__size, ours.__size, sizeof ours.__size) == 0;
  return unlock(&theirs) == 0 && is_same;
}

}  // namespace ptmon::collector
