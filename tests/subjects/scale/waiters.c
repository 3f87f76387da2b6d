// waiters THREADS KIND [deadlock]: so many threads with full rings wait for what the main thread
// holds. It then prints the share of one core that the process uses in three seconds. With
// `deadlock`, two more threads lock each other out instead, and it waits for the end of its input.
//
// The kinds are:
//   mutex    all wait for one mutex
//   mutexes  each waits for a mutex of its own
//   writers  all wait to write, behind a reader
//   readers  all wait to read, behind a writer
//   mixed    half hold a read lock and wait for the mutex, and half wait to write behind them
//   joins    each waits for the thread before it to end
//   ring     each holds a mutex and waits for the next one's, which is one long deadlock
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

struct waiter {
  pthread_t thread;
  pthread_mutex_t mutex;
};

static const char* kind;
static long count;
static struct waiter* waiters;
static pthread_mutex_t gate = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
static pthread_barrier_t all_hold;
static sem_t ready;

static int is(const char* name) { return strcmp(kind, name) == 0; }

static void* wait_for_good(void* argument) {
  struct waiter* self = argument;
  const long index = self - waiters;
  for (int round = 0; round < 600; ++round) {
    char* volatile block = malloc(48);
    free(block);
  }
  const int is_reader = is("mixed") && index < count / 2;
  if (is_reader) pthread_rwlock_rdlock(&table);
  if (is("ring")) pthread_mutex_lock(&self->mutex);
  sem_post(&ready);
  if (is("ring")) {
    pthread_barrier_wait(&all_hold);
    pthread_mutex_lock(&waiters[(index + 1) % count].mutex);
  }
  if (is("mutexes")) pthread_mutex_lock(&self->mutex);
  if (is("writers") || (is("mixed") && !is_reader)) pthread_rwlock_wrlock(&table);
  if (is("readers")) pthread_rwlock_rdlock(&table);
  if (is("joins") && index > 0) pthread_join(self[-1].thread, NULL);
  pthread_mutex_lock(&gate);
  return NULL;
}

static pthread_rwlock_t pair[2] = {PTHREAD_RWLOCK_INITIALIZER, PTHREAD_RWLOCK_INITIALIZER};
static pthread_barrier_t both_hold;

static void* lock_out(void* own) {
  pthread_rwlock_rdlock(own);
  pthread_barrier_wait(&both_hold);
  pthread_rwlock_wrlock(&pair[own == pair]);
  return NULL;
}

static void start(pthread_t* thread, void* (*routine)(void*), void* argument) {
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, 64UL * 1024);
  if (pthread_create(thread, &attributes, routine, argument) != 0) exit(3);
}

static double seconds_of(clockid_t clock) {
  struct timespec time;
  clock_gettime(clock, &time);
  return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

int main(int argument_count, char** arguments) {
  if (argument_count < 3) return 2;
  count = strtol(arguments[1], NULL, 10);
  kind = arguments[2];
  waiters = calloc((size_t)count + 2, sizeof *waiters);
  sem_init(&ready, 0, 0);
  pthread_barrier_init(&all_hold, NULL, (unsigned)count);
  pthread_barrier_init(&both_hold, NULL, 2);
  pthread_mutex_lock(&gate);
  if (is("writers")) pthread_rwlock_rdlock(&table);
  if (is("readers")) pthread_rwlock_wrlock(&table);
  for (long i = 0; i < count; ++i) {
    if (is("mutexes")) pthread_mutex_lock(&waiters[i].mutex);
    start(&waiters[i].thread, wait_for_good, &waiters[i]);
    sem_wait(&ready);
  }
  if (argument_count > 3 || is("ring")) {
    if (!is("ring")) {
      sleep(1);
      for (int i = 0; i < 2; ++i) start(&waiters[count + i].thread, lock_out, &pair[i]);
    }
    puts("closed");
    fflush(stdout);
    while (getchar() != EOF) {
    }
    return 0;
  }
  sleep(1);
  const double before = seconds_of(CLOCK_PROCESS_CPUTIME_ID);
  sleep(3);
  printf("%f\n", (seconds_of(CLOCK_PROCESS_CPUTIME_ID) - before) / 3);
  return 0;
}
