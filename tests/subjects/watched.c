// A thread that wakes up now and then, looks at a variable, and aborts. Run it as `watched cswd
// lost-wake-up` or `watched sd spin[-lock]`, where it is the watchdog of a hang, or as `watched -
// audit`, where it is not.
#include <assert.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "tests/subjects/schedule.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t finished = PTHREAD_COND_INITIALIZER;
int running = 1;
volatile long batches;
volatile long balance = 1;
static atomic_int audits;
atomic_int word;

static void* finish_job(void* unused) {
  begin_step('s');
  pthread_mutex_lock(&lock);
  running = 0;  // racy
  pthread_cond_signal(&finished);
  pthread_mutex_unlock(&lock);
  end_step('s');
  return unused;
}

static NOINLINE void wait_for_job(void) {
  begin_step('c');
  pthread_mutex_lock(&lock);
  const int seen = running;  // racy
  pthread_mutex_unlock(&lock);
  end_step('c');
  if (seen == 0) return;
  begin_step('w');
  pthread_mutex_lock(&lock);
  end_step('w');
  pthread_cond_wait(&finished, &lock);
  pthread_mutex_unlock(&lock);
}

static void* watch(void* unused) {
  begin_step('d');
  // The lock is free only once the main thread waits.
  pthread_mutex_lock(&lock);
  pthread_mutex_unlock(&lock);
  for (long last = -1;;) {
    usleep(20000);
    const long now = batches;
    if (now == last) abort();
    last = now;
  }
  return unused;
}

static void* audit(void* unused) {
  pthread_mutex_lock(&lock);
  for (;;) {
    const struct timespec until = {.tv_sec = time(NULL) + 1};
    pthread_cond_timedwait(&finished, &lock, &until);
    assert(balance > 0);
    ++audits;
  }
  return unused;
}

// The lock is free only while the auditor pauses.
static void overdraw(pthread_t auditor) {
  while (audits < 1) usleep(1000);
  pthread_mutex_lock(&lock);
  balance = 0;
  pthread_mutex_unlock(&lock);
  pthread_join(auditor, NULL);
}

static void* keep_word(void* unused) {
  atomic_fetch_add(&word, 1);
  pthread_mutex_lock(&lock);
  for (;;) pthread_cond_wait(&finished, &lock);
  return unused;
}

static NOINLINE void spin(int is_on_lock) {
  spawn(watch, NULL);
  if (is_on_lock) spawn(keep_word, NULL);
  while (is_on_lock && word == 0) usleep(1000);
  for (int i = 0; i < 3000; ++i) {
    pthread_mutex_lock(&lock);
    ++batches;
    pthread_mutex_unlock(&lock);
  }
  end_step('s');
  for (int open = 0; is_on_lock && !atomic_compare_exchange_strong(&word, &open, 1);) open = 0;
  while (balance != 0) {
  }
}

int main(int count, char** arguments) {
  if (count != 3) return 98;
  read_schedule(arguments);
  if (strcmp(arguments[2], "audit") == 0) overdraw(spawn(audit, NULL));
  if (strncmp(arguments[2], "spin", 4) == 0) spin(strcmp(arguments[2], "spin-lock") == 0);
  spawn(finish_job, NULL);
  spawn(watch, NULL);
  wait_for_job();
  ++batches;
  return 0;
}
