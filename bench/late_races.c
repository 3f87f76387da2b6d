// late_races KIND: one failure of that kind. The enabling write waits until the monitor has said on
// standard error that it has rolled back, and then for a random time. Prints the nanoseconds from
// that write, or from the closing of a cycle, until the thread was past its failure.

#include <assert.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "include/ptmon.h"

#define NOINLINE __attribute__((noinline))

static long answer = 42;
long* volatile pointer;
volatile long value;
static volatile int all_hold_theirs;
static pthread_mutex_t locks[2] = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER};
static long passed_at;

static long now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * 1000000000 + time.tv_nsec;
}

static void* pass(long result) {
  passed_at = now();
  return (void*)result;
}

static void* fault(void* unused) { return (void)unused, pass(*pointer); }

static void* assertion(void* unused) {
  const long seen = value;
  assert(seen != 0);
  return (void)unused, pass(seen);
}

static void* wrong_output(void* unused) {
  const long seen = value;
  PTMON_CHECK(seen != 0);
  return (void)unused, pass(seen);
}

static void* lock_both(void* first) {
  pthread_mutex_lock(&locks[first != NULL]);
  while (!all_hold_theirs) __builtin_ia32_pause();
  pthread_mutex_lock(&locks[first == NULL]);
  value += 21;
  pthread_mutex_unlock(&locks[0]);
  pthread_mutex_unlock(&locks[1]);
  return NULL;
}

static int deadlock(void) {
  pthread_t threads[2];
  for (size_t i = 0; i < 2; ++i) pthread_create(&threads[i], NULL, lock_both, (void*)i);
  for (size_t i = 0; i < 2; ++i) {
    while (pthread_mutex_trylock(&locks[i]) == 0) pthread_mutex_unlock(&locks[i]), usleep(100);
  }
  const long closed_at = now();
  all_hold_theirs = 1;
  for (size_t i = 0; i < 2; ++i) pthread_join(threads[i], NULL);
  printf("%ld\n", now() - closed_at);
  return value != 42;
}

#ifdef LARGE
// Four nested functions of about 3,000 instructions each, with loops and calls.
volatile long inputs[64];
NOINLINE long report(long number) { return printf("%ld", number); }
#define ONCE(n)                                   \
  if (inputs[(n) % 64] > (n)) sum += report(sum); \
  for (long i = 0; i < inputs[((n) + 7) % 64]; ++i) sum ^= i * (n);
#define TIMES_4(n) ONCE(n) ONCE((n) + 1) ONCE((n) + 2) ONCE((n) + 3)
#define TIMES_16(n) TIMES_4(n) TIMES_4((n) + 4) TIMES_4((n) + 8) TIMES_4((n) + 12)
#define TIMES_64(n) TIMES_16(n) TIMES_16((n) + 16) TIMES_16((n) + 32) TIMES_16((n) + 48)
#define LARGE_FUNCTION(name, middle)          \
  NOINLINE long name(long sum) {              \
    TIMES_64(1) TIMES_16(65) sum += (middle); \
    TIMES_64(81) TIMES_16(145) return sum;    \
  }
// NOLINTBEGIN(readability-function-size): that is their purpose
LARGE_FUNCTION(innermost, *pointer)
LARGE_FUNCTION(inner, innermost(0))
LARGE_FUNCTION(outer, inner(0))
LARGE_FUNCTION(outermost, outer(0))
// NOLINTEND(readability-function-size)
static void* large_fault(void* unused) { return (void)unused, pass(outermost(0)); }
#else
#define large_fault fault
#endif

int main(int count, char** arguments) {
  const char* kind = count == 2 ? arguments[1] : "";
  if (strcmp(kind, "deadlock") == 0) return deadlock();
  void* (*use)(void*) = strcmp(kind, "assertion") == 0 ? assertion : fault;
  if (strcmp(kind, "wrong-output") == 0) use = wrong_output;
  if (strcmp(kind, "large-functions") == 0) use = large_fault;

  pthread_t thread;
  pthread_create(&thread, NULL, use, NULL);
  for (struct stat errors; fstat(STDERR_FILENO, &errors) == 0 && errors.st_size == 0;) usleep(100);
  usleep((useconds_t)(now() % 20000));
  const long written_at = now();
  pointer = &answer;
  value = answer;
  void* result = NULL;
  pthread_join(thread, &result);
  printf("%ld\n", passed_at - written_at);
  return (long)result != answer;
}
