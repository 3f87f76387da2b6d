#include "recovery/library.h"

#include <algorithm>
#include <array>

namespace ptmon::recovery {
namespace {

using enum Role;

// clang-format off
constexpr auto kRoutines = std::to_array<Routine>({
  {"__errno_location", kComputes}, {"__ctype_b_loc", kComputes}, {"__ctype_tolower_loc", kComputes},
  {"__ctype_toupper_loc", kComputes}, {"pthread_self", kComputes}, {"getpid", kComputes},
  {"gettid", kComputes}, {"pthread_equal", kComputes, 2}, {"pthread_getspecific", kComputes, 1},
  {"__tls_get_addr", kComputes, 1}, {"abs", kComputes, 1}, {"labs", kComputes, 1},
  {"tolower", kComputes, 1}, {"toupper", kComputes, 1},

  {"strlen", kReads, 1}, {"strnlen", kReads, 2}, {"wcslen", kReads, 1}, {"strchr", kReads, 2},
  {"strrchr", kReads, 2}, {"strchrnul", kReads, 2}, {"memchr", kReads, 3}, {"memrchr", kReads, 3},
  {"rawmemchr", kReads, 2}, {"strcmp", kReads, 2}, {"strncmp", kReads, 3}, {"wcscmp", kReads, 2},
  {"strcasecmp", kReads, 2}, {"strncasecmp", kReads, 3}, {"memcmp", kReads, 3}, {"bcmp", kReads, 3},
  {"__memcmpeq", kReads, 3}, {"strstr", kReads, 2}, {"strcasestr", kReads, 2}, {"memmem", kReads, 4},
  {"strspn", kReads, 2}, {"strcspn", kReads, 2}, {"strpbrk", kReads, 2},

  {"pthread_mutex_lock", kLocks, 1}, {"pthread_mutex_unlock", kUnlocks, 1},
  {"pthread_rwlock_rdlock", kLocks, 1}, {"pthread_rwlock_wrlock", kLocks, 1},
  {"pthread_rwlock_unlock", kUnlocks, 1}, {"mtx_lock", kLocks, 1}, {"mtx_unlock", kUnlocks, 1},
  {"pthread_spin_lock", kLocks, 1}, {"pthread_spin_unlock", kUnlocks, 1},
  {"malloc", kMallocs, 1}, {"calloc", kMallocs, 2}, {"aligned_alloc", kMallocs, 2},
  {"_Znwm", kNews, 1}, {"_Znam", kNewsArray, 1},

  {"setjmp", kReturnsTwice, 1, 1}, {"_setjmp", kReturnsTwice, 1, 1}, {"vfork", kReturnsTwice},
  {"__sigsetjmp", kReturnsTwice, 2, 1}, {"getcontext", kReturnsTwice, 1, 1},
  {"swapcontext", kReturnsTwice, 2, 3},

  {"puts", kReadsThenActs, 1}, {"fputs", kReadsThenActs, 2}, {"strdup", kReadsThenActs, 1},
  {"atoi", kParses, 1}, {"atol", kParses, 1},

  {"printf", kActs, 1, 0, 0}, {"fprintf", kActs, 2, 0, 1}, {"dprintf", kActs, 2, 0, 1},
  {"sprintf", kActs, 2, 0, 1}, {"snprintf", kActs, 3, 0, 2}, {"syslog", kActs, 2, 0, 1},
  {"__printf_chk", kActs, 2, 0, 1}, {"__fprintf_chk", kActs, 3, 0, 2},
  {"__sprintf_chk", kActs, 4, 0, 3}, {"__snprintf_chk", kActs, 5, 0, 4},

  {kCheckRoutine, kComputes, 1},
  {"__assert_fail", kActs, 4}, {"__assert_perror_fail", kActs, 4}, {"abort"}, {"exit", kActs, 1},
  {"_exit", kActs, 1}, {"__stack_chk_fail"}, {"_Unwind_Resume", kActs, 1}, {"_ZSt9terminatev"},
  {"_ZSt20__throw_system_errori", kActs, 1}, {"_ZSt20__throw_length_errorPKc", kActs, 1},
  {"_ZSt17__throw_bad_allocv"}, {"_ZSt25__throw_bad_function_callv"},
  {"free", kActs, 1}, {"realloc", kActs, 2}, {"_ZdlPv", kActs, 1}, {"_ZdlPvm", kActs, 2},
  {"_ZdaPv", kActs, 1}, {"_ZdaPvm", kActs, 2}, {"posix_memalign", kActs, 3},
  {"memcpy", kActs, 3}, {"memmove", kActs, 3}, {"memset", kActs, 3}, {"strcpy", kActs, 2},
  {"strncpy", kActs, 3}, {"strcat", kActs, 2}, {"__memcpy_chk", kActs, 4},
  {"__memset_chk", kActs, 4}, {"getenv", kActs, 1}, {"rand"}, {"rand_r", kActs, 1},
  {"usleep", kActs, 1}, {"sleep", kActs, 1}, {"nanosleep", kActs, 2}, {"clock_nanosleep", kActs, 4},
  {"sched_yield"}, {"time", kActs, 1}, {"clock_gettime", kActs, 2}, {"gettimeofday", kActs, 2},
  {"_ZNSt6chrono3_V212steady_clock3nowEv"}, {"_ZNSt6chrono3_V212system_clock3nowEv"},
  {"read", kActs, 3}, {"write", kActs, 3}, {"pread", kActs, 4}, {"pwrite", kActs, 4},
  {"close", kActs, 1}, {"recv", kActs, 4}, {"send", kActs, 4}, {"poll", kActs, 3},
  {"epoll_wait", kActs, 4}, {"accept", kActs, 3}, {"pipe", kActs, 1}, {"stat", kActs, 2},
  {"fstat", kActs, 2}, {"putchar", kActs, 1}, {"putc", kActs, 2}, {"fputc", kActs, 2},
  {"fwrite", kActs, 4}, {"fread", kActs, 4}, {"fgets", kActs, 3}, {"fflush", kActs, 1},
  {"fopen", kActs, 2}, {"fclose", kActs, 1}, {"perror", kActs, 1}, {"setvbuf", kActs, 4, 2},
  {"sigaction", kActs, 3}, {"sigemptyset", kActs, 1}, {"sigfillset", kActs, 1},
  {"sigaddset", kActs, 2}, {"pthread_sigmask", kActs, 3},
  {"pthread_create", kActs, 4, 8}, {"pthread_join", kActs, 2}, {"pthread_detach", kActs, 1},
  {"_ZNSt6thread4joinEv", kActs, 1}, {"_ZNSt6thread6detachEv", kActs, 1},
  {"pthread_mutex_init", kActs, 2}, {"pthread_mutex_destroy", kActs, 1},
  {"pthread_mutex_trylock", kActs, 1}, {"pthread_cond_wait", kActs, 2},
  {"pthread_cond_timedwait", kActs, 3}, {"pthread_cond_signal", kActs, 1},
  {"pthread_cond_broadcast", kActs, 1}, {"pthread_barrier_wait", kActs, 1},
  {"sem_wait", kActs, 1}, {"sem_post", kActs, 1},
});
// clang-format on

}  // namespace

const Routine* find_routine(std::string_view symbol) {
  const auto* found = std::find_if(kRoutines.begin(), kRoutines.end(),
                                   [&](const Routine& routine) { return routine.name == symbol; });
  return found != kRoutines.end() ? found : nullptr;
}

}  // namespace ptmon::recovery
