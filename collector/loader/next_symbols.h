// The functions that our hooks stand in front of: libc's, or those of another preloaded library.
#pragma once

#include <dlfcn.h>
#include <grp.h>
#include <malloc.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <sys/epoll.h>
#include <sys/prctl.h>
#include <threads.h>
#include <ucontext.h>
#include <unistd.h>

#include <atomic>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <ctime>

// <assert.h> hides these under NDEBUG.
// NOLINTBEGIN(readability-redundant-declaration)
extern "C" void __assert_fail(const char*, const char*, unsigned, const char*) noexcept;
extern "C" void __assert_perror_fail(int, const char*, unsigned, const char*) noexcept;
// NOLINTEND(readability-redundant-declaration)

// clang-format off
// Libraries define these names for purposes of their own, with other arguments and results.
#define PTMON_REUSED_NAMES(X)                                                                      \
  X(thrd_create) X(thrd_join) X(mtx_lock) X(mtx_trylock) X(mtx_timedlock) X(mtx_unlock)            \
  X(cnd_wait) X(cnd_timedwait) X(cnd_signal) X(cnd_broadcast)                                      \
  X(nanosleep) X(clock_nanosleep) X(usleep) X(sleep) X(poll) X(epoll_wait) X(timer_create)
#define PTMON_NEXT_SYMBOLS(X)                                                                      \
  PTMON_REUSED_NAMES(X)                                                                            \
  X(malloc) X(calloc) X(realloc) X(free) X(memalign) X(aligned_alloc) X(posix_memalign) X(valloc)  \
  X(pthread_mutex_lock) X(pthread_mutex_trylock) X(pthread_mutex_timedlock)                        \
  X(pthread_mutex_clocklock) X(pthread_mutex_unlock) X(pthread_mutex_destroy)                      \
  X(pthread_rwlock_rdlock) X(pthread_rwlock_tryrdlock) X(pthread_rwlock_timedrdlock)               \
  X(pthread_rwlock_clockrdlock) X(pthread_rwlock_wrlock) X(pthread_rwlock_trywrlock)               \
  X(pthread_rwlock_timedwrlock) X(pthread_rwlock_clockwrlock) X(pthread_rwlock_unlock)             \
  X(pthread_spin_lock) X(pthread_spin_trylock) X(pthread_spin_unlock)                              \
  X(pthread_cond_wait) X(pthread_cond_timedwait) X(pthread_cond_clockwait)                         \
  X(pthread_cond_signal) X(pthread_cond_broadcast)                                                 \
  X(sem_wait) X(sem_trywait) X(sem_timedwait) X(sem_clockwait) X(sem_post)                         \
  X(pthread_barrier_wait) X(pthread_once)                                                          \
  X(pthread_create) X(pthread_join) X(pthread_tryjoin_np) X(pthread_timedjoin_np)                  \
  X(pthread_clockjoin_np)                                                                          \
  X(sigaction) X(signal) X(sysv_signal) X(sigaltstack) X(pthread_sigmask) X(sigprocmask)           \
  X(sigrelse) X(setcontext) X(swapcontext)                                                         \
  X(setuid) X(setgid) X(seteuid) X(setegid) X(setreuid) X(setregid) X(setresuid) X(setresgid)      \
  X(setgroups) X(initgroups)                                                                       \
  X(abort) X(_exit) X(_Exit) X(quick_exit) X(unshare) X(setns) X(dlclose)                          \
  X(chroot) X(prctl) X(syscall) X(dup2) X(dup3) X(freopen) X(freopen64)                            \
  X(__assert_fail) X(__assert_perror_fail) X(pthread_setconcurrency)
// clang-format on

namespace ptmon::collector {

// Without noexcept and noreturn: cancellation unwinds through these, and a call that is known not
// to return is not compiled as a tail call, which would leave our frame in the host's core file.
template <typename Result, typename... Arguments>
auto plain_pointer(Result (*)(Arguments...)) -> Result (*)(Arguments...);
template <typename Result, typename... Arguments>
auto plain_pointer(Result (*)(Arguments..., ...)) -> Result (*)(Arguments..., ...);

// Hosts still call sigrelse.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"
struct NextSymbols {
// NOLINTNEXTLINE(bugprone-macro-parentheses): a member's name
#define PTMON_MEMBER(name) decltype(plain_pointer(&::name)) name;
  PTMON_NEXT_SYMBOLS(PTMON_MEMBER)
#undef PTMON_MEMBER

  // Whether the next definition of a reused name is another than libc's.
  struct {
#define PTMON_MEMBER(name) bool name;
    PTMON_REUSED_NAMES(PTMON_MEMBER)
#undef PTMON_MEMBER
  } is_foreign;
};
#pragma GCC diagnostic pop

inline constinit NextSymbols next_symbols{};
inline constinit std::atomic<bool> next_symbols_ready = false;

// Hooks can run before our constructor. The first hook runs before a second thread exists, so this
// takes the loader's lock only while nobody else can hold it. In a hook that dlsym itself calls
// meanwhile, the entries of indirect functions may still be null.
[[gnu::cold]] void resolve_next_symbols();

inline const NextSymbols& next() {
  if (!next_symbols_ready.load(std::memory_order_acquire)) [[unlikely]]
    resolve_next_symbols();
  return next_symbols;
}

}  // namespace ptmon::collector
