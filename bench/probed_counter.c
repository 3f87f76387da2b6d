// Threads update a field, and the program prints the CPU time of one update in nanoseconds.
// usage: probed_counter THREADS own|shared
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { kUpdates = 2000000, kMostThreads = 8, kObjects = 64 };

struct counter {
  _Alignas(64) long hits;
};

static struct counter counters[kMostThreads][kObjects];

__attribute__((noinline)) void hit(struct counter* counter) {
  __atomic_fetch_add(&counter->hits, 1, __ATOMIC_RELAXED);
}

static void* update(void* objects) {
  for (int i = 0; i < kUpdates; ++i) hit((struct counter*)objects + i % kObjects);
  return NULL;
}

static double cpu_nanoseconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &now);
  return (double)now.tv_sec * 1e9 + (double)now.tv_nsec;
}

static void* do_nothing(void* argument) { return argument; }

int main(int count, char** arguments) {
  const long threads = count == 3 ? strtol(arguments[1], NULL, 10) : 0;
  if (threads < 1 || threads > kMostThreads) return 2;
  pthread_t all[kMostThreads];
  // The first thread starts the monitor, which is not what is measured.
  pthread_create(&all[0], NULL, do_nothing, NULL);
  pthread_join(all[0], NULL);
  const double start = cpu_nanoseconds();
  for (long i = 0; i < threads; ++i)
    pthread_create(&all[i], NULL, update, counters[arguments[2][0] == 's' ? 0 : i]);
  for (long i = 0; i < threads; ++i) pthread_join(all[i], NULL);
  printf("%f\n", (cpu_nanoseconds() - start) / (double)threads / kUpdates);
  return 0;
}
