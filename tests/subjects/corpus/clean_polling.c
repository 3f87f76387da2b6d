// Correct: it gives up after 500 polls, and fails if a moment's work took half a second.
// kind: none
// modes: hunt
#include <pthread.h>
#include <stdatomic.h>
#include <time.h>
#include <unistd.h>

atomic_int started;
int port;

static double seconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static void* start(void* unused) {
  port = 8080;
  atomic_store(&started, 1);
  return unused;
}

int main(void) {
  const double begin = seconds();
  pthread_t thread;
  pthread_create(&thread, NULL, start, NULL);
  for (int polls = 0; !atomic_load(&started); ++polls) {
    if (polls == 500) return 1;
    usleep(1000);
  }
  if (port != 8080) return 2;
  pthread_join(thread, NULL);
  return seconds() - begin > 0.5 ? 3 : 0;
}
