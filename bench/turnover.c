// turnover THREADS: prints the microseconds of CPU time that it takes to start and join a thread,
// first in a fresh process, and then after so many threads have lived at once.
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static pthread_barrier_t all_alive;
static pthread_attr_t attributes;

static void* end_at_once(void* unused) { return unused; }

static void* end_with_the_others(void* unused) {
  pthread_barrier_wait(&all_alive);
  return unused;
}

static double microseconds_for_each(void) {
  const int rounds = 10000;
  const clock_t before = clock();
  for (int round = 0; round < rounds; ++round) {
    pthread_t thread;
    if (pthread_create(&thread, &attributes, end_at_once, NULL) != 0) exit(3);
    pthread_join(thread, NULL);
  }
  return (double)(clock() - before) * 1e6 / CLOCKS_PER_SEC / rounds;
}

int main(int count, char** arguments) {
  if (count != 2) return 2;
  const unsigned crowd = (unsigned)strtoul(arguments[1], NULL, 10);
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, 64UL * 1024);
  pthread_barrier_init(&all_alive, NULL, crowd);
  const double fresh = microseconds_for_each();
  pthread_t* threads = calloc(crowd, sizeof *threads);
  for (unsigned i = 0; i < crowd; ++i) {
    if (pthread_create(&threads[i], &attributes, end_with_the_others, NULL) != 0) exit(3);
  }
  for (unsigned i = 0; i < crowd; ++i) pthread_join(threads[i], NULL);
  free(threads);
  printf("%f %f\n", fresh, microseconds_for_each());
  return 0;
}
