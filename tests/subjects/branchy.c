// Threads that take every kind of branch. A tracer steps them from the stop onward.

#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { kWorkers = 2, kNumbers = 40 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static volatile long total;

static int compare(const void* a, const void* b) { return *(const int*)a - *(const int*)b; }

// Deeper than the processor's stack of return addresses.
__attribute__((noinline)) static long descend(int depth, jmp_buf* way_out) {
  if (depth == 0 && way_out != NULL) longjmp(*way_out, 1);
  if (depth == 0) return 0;
  total += descend(depth - 1, way_out);
  return total & 1;
}

static void* work(void* seed) {
  unsigned state = (unsigned)(size_t)seed;
  int* numbers = malloc(kNumbers * sizeof *numbers);
  for (int i = 0; i < kNumbers; ++i) numbers[i] = rand_r(&state) % 1000;
  qsort(numbers, kNumbers, sizeof *numbers, compare);
  for (int i = 0; i < kNumbers; i += 8) {
    char text[32];
    pthread_mutex_lock(&lock);
    total += snprintf(text, sizeof text, "%d %s", numbers[i], i % 3 ? "a" : "bc");
    pthread_mutex_unlock(&lock);
  }
  free(numbers);
  descend(80, NULL);
  jmp_buf way_out;
  if (setjmp(way_out) == 0) descend(5, &way_out);
  return NULL;
}

int main(void) {
  raise(SIGSTOP);
  pthread_t workers[kWorkers];
  for (size_t i = 0; i < kWorkers; ++i) pthread_create(&workers[i], NULL, work, (void*)(i + 1));
  work(NULL);
  for (size_t i = 0; i < kWorkers; ++i) pthread_join(workers[i], NULL);
  _exit(0);
}
