// retries CASE: a thread fails. Once standard input closes, which a test lets it do after the
// rollback, the main thread does something to the retry.

#include <semaphore.h>
#include <signal.h>
#include <sys/time.h>
#include <time.h>

#include "tests/subjects/recovery/late_write.h"

enum { kOwnFailure = 3 };

static long one = 1;
long* volatile value;
volatile long is_held;
volatile long requests;
pthread_mutex_t first = PTHREAD_MUTEX_INITIALIZER;
pthread_mutex_t second = PTHREAD_MUTEX_INITIALIZER;
static sem_t done;

static void wait_for_the_test(void) {
  while (getchar() != EOF) {
  }
}

static void wait_for_cpu_time(pthread_t thread, long milliseconds) {
  clockid_t clock = 0;
  pthread_getcpuclockid(thread, &clock);
  struct timespec start;
  clock_gettime(clock, &start);
  for (struct timespec now = start;
       (now.tv_sec - start.tv_sec) * 1000 + (now.tv_nsec - start.tv_nsec) / 1000000 < milliseconds;
       clock_gettime(clock, &now)) {
    usleep(1000);
  }
}

static void wait_for_a_waiter(pthread_mutex_t* mutex) {
  while (__atomic_load_n(&mutex->__data.__lock, __ATOMIC_RELAXED) != 2) usleep(1000);
}

static void* use(void* unused) { return (char*)unused + *value; }

static void* use_slowly(void* unused) {
  const long* seen = value;
  while (is_held) __builtin_ia32_pause();
  return (char*)unused + *(const volatile long*)seen;
}

static void* use_under_lock(void* unused) {
  pthread_mutex_lock(&first);
  const long seen = *value;
  pthread_mutex_unlock(&first);
  return (char*)unused + seen;
}

static void take_a_lock(int signal) {
  pthread_mutex_lock(&second);
  pthread_mutex_unlock(&second);
  (void)signal;
}
static void take_a_lock_and_report(int signal) { take_a_lock(signal), sem_post(&done); }
static void take_a_lock_and_sleep(int signal) { take_a_lock(signal), usleep(1000); }
static void block_for_good(int signal) { take_a_lock_and_report(signal), pause(); }
static void end_process(int signal) { exit(signal == SIGUSR1 ? 0 : 1); }

// In these the process ends during the retry.

static int replaced(void) {
  spawn(use, NULL);
  wait_for_the_test();
  return execlp("true", "true", NULL);
}

static int computing(void) {
  signal(SIGUSR1, take_a_lock_and_report);
  const pthread_t thread = spawn(use_slowly, NULL);
  wait_for_the_test();
  is_held = 1;
  wait_for_cpu_time(thread, 150);
  pthread_kill(thread, SIGUSR1);
  sem_wait(&done);
  return kOwnFailure;
}

static int waiting_for_a_lock(void) {
  spawn(use_under_lock, NULL);
  wait_for_the_test();
  // Waiting for the lock here would mark it as having a waiter.
  while (pthread_mutex_trylock(&first) != 0) usleep(100);
  wait_for_a_waiter(&first);
  return kOwnFailure;
}

static void* use_below_a_signal_stack(void* unused) {
  char room[1 << 16];
  sigaltstack(&(stack_t){room, 0, sizeof room}, NULL);
  void* (*volatile inner)(void*) = use;
  return (char*)inner(unused) + 1;
}

static int signalled(void* (*body)(void*), void (*handler)(int), int flags) {
  sigaction(SIGUSR1, &(struct sigaction){.sa_handler = handler, .sa_flags = flags}, NULL);
  const pthread_t thread = spawn(body, NULL);
  wait_for_the_test();
  pthread_kill(thread, SIGUSR1);
  sem_wait(&done);
  return kOwnFailure;
}
static int blocked_in_a_handler(void) { return signalled(use, block_for_good, 0); }
static int blocked_on_a_signal_stack(void) {
  return signalled(use_below_a_signal_stack, block_for_good, SA_ONSTACK);
}
static int exit_in_a_handler(void) { return signalled(use, end_process, 0); }

static void exit_without_a_handler(int number) { signal(number, SIG_IGN), exit(0); }
static int exit_in_a_removed_handler(void) { return signalled(use, exit_without_a_handler, 0); }

static void exit_on_abort(int signal) { exit(signal != SIGABRT); }

static int exit_on_a_watchdogs_abort(void) {
  signal(SIGABRT, exit_on_abort);
  const pthread_t thread = spawn(use, NULL);
  wait_for_the_test();
  pthread_kill(thread, SIGABRT);
  return pause();
}

static void* lock_in_order(void* unused) {
  pthread_mutex_lock(&first);
  while (!is_held) __builtin_ia32_pause();
  pthread_mutex_lock(&second);
  ++requests;
  return unused;
}

// The thread backs out of the cycle, and then never gets its first lock again.
static int backed_out(void) {
  spawn(lock_in_order, NULL);
  while (__atomic_load_n(&first.__data.__lock, __ATOMIC_RELAXED) == 0) usleep(1000);
  pthread_mutex_lock(&second);
  is_held = 1;
  pthread_mutex_lock(&first);
  wait_for_a_waiter(&first);
  return kOwnFailure;
}

// In these the failure never passes, but its input changes and a handler keeps running.

static void* count_requests(void* unused) {
  for (;; usleep(50)) ++requests;
  return unused;
}

OPAQUE static void check_at_once(void) { assert(requests < 0); }

OPAQUE static void check_slowly(void) {
  const long seen = requests;
  for (const unsigned long long end = __builtin_ia32_rdtsc() + 60000000;
       __builtin_ia32_rdtsc() < end;) {
  }
  assert(seen < 0);
}

static int under_a_timer(void (*check)(void)) {
  sigset_t alarm;
  sigemptyset(&alarm);
  sigaddset(&alarm, SIGALRM);
  pthread_sigmask(SIG_BLOCK, &alarm, NULL);
  spawn(count_requests, NULL);
  pthread_sigmask(SIG_UNBLOCK, &alarm, NULL);
  signal(SIGALRM, take_a_lock_and_sleep);
  setitimer(ITIMER_REAL, &(struct itimerval){{0, 7000}, {0, 7000}}, NULL);
  check();
  return 0;
}
OPAQUE static void take(pthread_mutex_t* mutex) {
  if (pthread_mutex_lock(mutex) != 0) abort();
}

static void take_by_the_wrapper(int signal) {
  take(&second), pthread_mutex_unlock(&second), (void)signal;
}

static void* hold_the_lock(void* unused) {
  for (;; usleep(200)) pthread_mutex_lock(&first), usleep(15000), pthread_mutex_unlock(&first);
  return unused;
}

// The handler's calls come from the same instruction as the region's, while that one waits.
OPAQUE static void check_under_a_contended_lock(void) {
  sigset_t alarm;
  sigemptyset(&alarm);
  sigaddset(&alarm, SIGALRM);
  pthread_sigmask(SIG_BLOCK, &alarm, NULL);
  spawn(hold_the_lock, NULL);
  signal(SIGALRM, take_by_the_wrapper);
  pthread_sigmask(SIG_UNBLOCK, &alarm, NULL);
  take(&first);
  assert(requests < 0);
  pthread_mutex_unlock(&first);
}

static int hopeless_and_contended(void) { return under_a_timer(check_under_a_contended_lock); }
static int hopeless(void) { return under_a_timer(check_at_once); }
static int hopeless_and_slow(void) { return under_a_timer(check_slowly); }

// In these the write comes after a line of input, and the process goes on.

static void* use_and_block(void* unused) {
  requests = *value;
  pause();
  return unused;
}

static void* use_and_compute(void* unused) {
  for (requests = *value;;) ++requests;
  return unused;
}

OPAQUE static long read_unless_held(void) {
  long seen = 0;
  if (is_held == 0) {
    pthread_mutex_lock(&first);
    seen = *value;
    pthread_mutex_unlock(&first);
  }
  return seen;
}

static void* use_under_lock_or_skip(void* unused) {
  // This leaves the argument registers undefined, so the region can begin before the branch.
  sched_yield();
  requests = read_unless_held();
  pause();
  return unused;
}

static int then_skipping_the_lock(void) {
  spawn(use_under_lock_or_skip, NULL);
  if (getchar() != EOF) is_held = 1;
  wait_for_the_test();
  return 0;
}

static int going_on(void* (*body)(void*)) {
  signal(SIGUSR1, end_process);
  spawn(body, NULL);
  if (getchar() != EOF) value = &one;
  wait_for_the_test();
  return 0;
}
static int then_blocked(void) { return going_on(use_and_block); }
static int then_computing(void) { return going_on(use_and_compute); }

int main(int count, char** arguments) {
  static const struct {
    const char* name;
    int (*run)(void);
  } cases[] = {{"replaced", replaced},
               {"computing", computing},
               {"waiting_for_a_lock", waiting_for_a_lock},
               {"blocked_in_a_handler", blocked_in_a_handler},
               {"blocked_on_a_signal_stack", blocked_on_a_signal_stack},
               {"exit_in_a_handler", exit_in_a_handler},
               {"backed_out", backed_out},
               {"exit_in_a_removed_handler", exit_in_a_removed_handler},
               {"exit_on_a_watchdogs_abort", exit_on_a_watchdogs_abort},
               {"hopeless_and_contended", hopeless_and_contended},
               {"then_skipping_the_lock", then_skipping_the_lock},

               {"hopeless", hopeless},
               {"hopeless_and_slow", hopeless_and_slow},
               {"then_blocked", then_blocked},
               {"then_computing", then_computing}};
  sem_init(&done, 0, 0);
  for (size_t i = 0; count == 2 && i < sizeof cases / sizeof *cases; ++i) {
    if (strcmp(cases[i].name, arguments[1]) == 0) return cases[i].run();
  }
  return 98;
}
