// multitude THREADS HABIT [ENDING]: starts so many threads, and then ends.
//
// The habit is what the multitude does:
//   idle     waits from the start
//   worked   fills its rings, and then waits
//   varied   the same with its own lock, blocks of many sizes, and random bytes on its stack
//   polling  fills its rings, and goes on working every half second
//   joining  waits for the thread before it to end
//
// By default it fails by a race between two more threads. The other endings are:
//   pass      exits with status 0
//   stay      prints a line, and exits at the end of its input
//   overflow  one more thread overflows its stack
//   unhooked  the race, but the failing thread is started past the monitor's hook
#include <dlfcn.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define NOINLINE __attribute__((noinline))

struct config {
  int limit;
};

static struct config defaults = {5};
static struct config* volatile config = &defaults;
static pthread_mutex_t shared_lock = PTHREAD_MUTEX_INITIALIZER;
static sem_t ready;
static int checked[2];
static int cleared[2];

static uint64_t next_random(uint64_t* state) {
  *state = *state * 6364136223846793005U + 1442695040888963407U;
  return *state ^ *state >> 32;
}

static NOINLINE void serve(pthread_mutex_t* lock, size_t size) {
  char* volatile block = malloc(size);
  pthread_mutex_lock(lock);
  pthread_mutex_unlock(lock);
  free(block);
}

static void fill_ring(void) {
  for (int round = 0; round < 300; ++round) serve(&shared_lock, 64);
}

static void* idle(void* unused) {
  sem_post(&ready);
  for (;;) pause();
  return unused;
}

static void* worked(void* unused) {
  fill_ring();
  return idle(unused);
}

static void* varied(void* seed) {
  uint64_t state = (uintptr_t)seed;
  pthread_mutex_t own_lock = PTHREAD_MUTEX_INITIALIZER;
  volatile uint64_t noise[1024];
  for (size_t i = 0; i < sizeof noise / sizeof *noise; ++i) noise[i] = next_random(&state);
  for (int round = 0; round < 300; ++round) serve(&own_lock, 1 + next_random(&state) % 2000);
  return idle(NULL);
}

static void* polling(void* unused) {
  fill_ring();
  sem_post(&ready);
  for (;;) {
    usleep(500 * 1000);
    serve(&shared_lock, 64);
  }
  return unused;
}

static void* joining(void* previous) {
  if (previous == NULL) return idle(NULL);
  sem_post(&ready);
  pthread_join((pthread_t)previous, NULL);
  return NULL;
}

static void signal_on(const int* pipe_ends) {
  if (write(pipe_ends[1], "", 1) != 1) exit(2);
}

static void wait_on(const int* pipe_ends) {
  char byte = 0;
  if (read(pipe_ends[0], &byte, 1) != 1) exit(2);
}

static void* clear_config(void* unused) {
  wait_on(checked);
  config = NULL;  // racy
  signal_on(cleared);
  return idle(unused);
}

static void* use_config(void* unused) {
  pthread_setname_np(pthread_self(), "the last");
  fill_ring();
  if (config == NULL) return unused;
  signal_on(checked);
  wait_on(cleared);
  exit(config->limit);  // racy
}

static NOINLINE size_t descend(size_t depth) {
  volatile char frame[100];
  frame[0] = 1;
  return depth == 0 ? 0 : descend(depth - 1) + (size_t)frame[0];
}

static void* overflow(void* unused) { return descend((size_t)config) == 0 ? unused : NULL; }

static int (*create)(pthread_t*, const pthread_attr_t*, void* (*)(void*), void*) = pthread_create;

static pthread_t start(void* (*routine)(void*), void* argument) {
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, 64UL * 1024);
  pthread_t thread;
  if (create(&thread, &attributes, routine, argument) != 0) exit(3);
  return thread;
}

int main(int count, char** arguments) {
  static const struct {
    const char* name;
    void* (*routine)(void*);
  } kHabits[] = {{"idle", idle},
                 {"worked", worked},
                 {"varied", varied},
                 {"polling", polling},
                 {"joining", joining}};
  void* (*routine)(void*) = NULL;
  for (size_t i = 0; count >= 3 && i < sizeof kHabits / sizeof *kHabits; ++i) {
    if (strcmp(arguments[2], kHabits[i].name) == 0) routine = kHabits[i].routine;
  }
  if (routine == NULL || pipe(checked) != 0 || pipe(cleared) != 0) return 2;
  sem_init(&ready, 0, 0);
  pthread_t previous = 0;
  for (long left = strtol(arguments[1], NULL, 10); left > 0; --left) {
    previous = start(routine, (void*)previous);
    sem_wait(&ready);
  }
  const char* ending = count > 3 ? arguments[3] : "";
  if (strcmp(ending, "pass") == 0) return 0;
  if (strcmp(ending, "stay") == 0) {
    puts("ready");
    fflush(stdout);
    while (getchar() != EOF) {
    }
    return 0;
  }
  if (strcmp(ending, "overflow") == 0) pthread_join(start(overflow, NULL), NULL);
  start(clear_config, NULL);
  if (strcmp(ending, "unhooked") == 0)
    *(void**)&create = dlsym(dlopen("libc.so.6", RTLD_NOW | RTLD_NOLOAD), "pthread_create");
  pthread_join(start(use_config, NULL), NULL);
  return 2;
}
