// Ways to end that a hunt must tell apart. The first argument names one.

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

static volatile int total;
static volatile int* volatile block;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;

static pthread_t start(void* (*routine)(void*)) {
  pthread_t thread;
  pthread_create(&thread, NULL, routine, NULL);
  return thread;
}

static void* add_one(void* unused) {
  const int before = total;
  total = before + 1;
  return unused;
}

// Two, unless an addition is lost.
static int add_twice(void) {
  const pthread_t thread = start(add_one);
  add_one(NULL);
  pthread_join(thread, NULL);
  return total;
}

static void* read_block(void* unused) {
  total = block[8];
  return unused;
}

static int free_early(void) {
  block = calloc(16, sizeof *block);
  const pthread_t thread = start(read_block);
  usleep(1000);
  free((void*)block);
  return pthread_join(thread, NULL);
}

static void* read_block_later(void* delay) {
  usleep(*(useconds_t*)delay);
  return read_block(NULL);
}

static int set_late(useconds_t reader_delay, useconds_t writer_delay) {
  pthread_t thread;
  pthread_create(&thread, NULL, read_block_later, &reader_delay);
  usleep(writer_delay);
  block = calloc(16, sizeof *block);
  return pthread_join(thread, NULL);
}

static void* announce(void* unused) {
  pthread_mutex_lock(&mutex);
  total = 1;
  pthread_cond_signal(&changed);
  pthread_mutex_unlock(&mutex);
  return unused;
}

// The deadline is so far away that only a hunt's waits could make it pass.
static int wait_with_deadline(void) {
  const pthread_t thread = start(announce);
  const struct timespec deadline = {time(NULL) + 30, 0};
  int error = 0;
  pthread_mutex_lock(&mutex);
  while (total == 0 && error == 0) error = pthread_cond_timedwait(&changed, &mutex, &deadline);
  pthread_mutex_unlock(&mutex);
  pthread_join(thread, NULL);
  return error;
}

static void* give_up_later(void* unused) {
  (void)unused;
  sleep(30);
  abort();
}

static int work_under_watchdog(void) {
  start(give_up_later);
  const pthread_t thread = start(announce);
  announce(NULL);
  return pthread_join(thread, NULL);
}

// Fails in every second run, whatever the order.
static int alternate(const char* path) {
  add_twice();
  if (unlink(path) == 0) return 1;
  return fclose(fopen(path, "w"));
}

static int linger(const char* path) {
  add_twice();
  FILE* file = fopen(path, "w");
  fprintf(file, "%d\n", getpid());
  fclose(file);
  return pause();
}

int main(int count, char** arguments) {
  const char* way = count > 1 ? arguments[1] : "";
  if (strcmp(way, "print") == 0) return printf("total %d\n", add_twice()) < 0;
  if (strcmp(way, "three") == 0) return add_twice() == 2 ? 3 : 4;
  if (strcmp(way, "input") == 0) return getchar() == 'y' && add_twice() != 2;
  if (strcmp(way, "free") == 0) return free_early();
  if (strcmp(way, "late") == 0) return set_late(0, 600000000);
  if (strcmp(way, "punctual") == 0) return set_late(50000, 0);
  if (strcmp(way, "deadline") == 0) return wait_with_deadline();
  if (strcmp(way, "watchdog") == 0) return work_under_watchdog();
  if (strcmp(way, "alternate") == 0) return alternate(arguments[2]);
  if (strcmp(way, "linger") == 0) return linger(arguments[2]);
  if (strcmp(way, "always") == 0) return add_twice() > 0 ? 3 : 0;
  fputs("no such way\n", stderr);
  return 64;
}
