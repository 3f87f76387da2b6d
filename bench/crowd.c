// crowd THREADS [churn]: a service with one busy thread, and so many that wait. With `churn`, each
// of those is replaced now and then. With no threads it fails, on a variable that they all use.
//
// For each line of input it prints its pid, the busy thread's longest pause in microseconds since
// the last line, and how many waits have been interrupted.
#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <time.h>
#include <unistd.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static volatile long served;
static atomic_long longest_pause;
static atomic_long interrupted;
static atomic_long warm;
static int churns;
static int events;

static long microseconds(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * 1000000 + time.tv_nsec / 1000;
}

static void serve(pthread_mutex_t* lock) {
  char* volatile block = malloc(64);
  pthread_mutex_lock(lock);
  served = served + 1;
  pthread_mutex_unlock(lock);
  free(block);
}

static void spawn(void* (*routine)(void*)) {
  pthread_t thread;
  if (pthread_create(&thread, NULL, routine, NULL) != 0) exit(2);
  pthread_detach(thread);
}

static void* stay_busy(void* unused) {
  pthread_mutex_t own = PTHREAD_MUTEX_INITIALIZER;
  for (long last = microseconds();;) {
    serve(&own);
    for (const long start = last; last < start + 20;) {
      const long now = microseconds();
      if (now - last > longest_pause) longest_pause = now - last;
      last = now;
    }
  }
  return unused;
}

static void* wait_for_work(void* unused) {
  // Enough to fill its ring.
  for (int round = 0; round < 1000; ++round) serve(&mutex);
  ++warm;
  for (int round = 0; !churns || round < 20; ++round) {
    struct epoll_event event;
    const int result = round % 2 == 0 ? epoll_wait(events, &event, 1, 50) : usleep(50 * 1000);
    if (result < 0 && errno == EINTR) ++interrupted;
    serve(&mutex);
  }
  spawn(wait_for_work);
  return unused;
}

static void* idle(void* unused) { return unused; }

int main(int count, char** arguments) {
  if (count < 2) {
    spawn(idle);
    return served == 0;
  }
  const long threads = strtol(arguments[1], NULL, 10);
  churns = count > 2;
  events = epoll_create1(0);
  spawn(stay_busy);
  for (long i = 0; i < threads; ++i) spawn(wait_for_work);
  while (warm < threads) usleep(1000);
  while (getchar() != EOF) {
    printf("%d %ld %ld\n", getpid(), atomic_exchange(&longest_pause, 0), (long)interrupted);
    fflush(stdout);
  }
  return 0;
}
