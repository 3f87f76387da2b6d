// Correct: the statistics race, and nothing needs them to be exact.
// kind: none
// modes: hunt
#include <assert.h>
#include <pthread.h>
#include <stdio.h>

enum { kWorkers = 3, kRequests = 10 };
pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
int served;
volatile int rough_count, rough_peak;

static void* serve(void* unused) {
  for (int i = 0; i < kRequests; ++i) {
    pthread_mutex_lock(&lock);
    const int number = ++served;
    pthread_mutex_unlock(&lock);
    ++rough_count;
    if (number > rough_peak) rough_peak = number;
  }
  return unused;
}

int main(void) {
  pthread_t threads[kWorkers];
  for (int i = 0; i < kWorkers; ++i) pthread_create(&threads[i], NULL, serve, NULL);
  for (int i = 0; i < kWorkers; ++i) pthread_join(threads[i], NULL);
  printf("about %d requests, up to number %d\n", rough_count, rough_peak);
  assert(rough_count > 0 && rough_count <= served);
  return served != kWorkers * kRequests;
}
