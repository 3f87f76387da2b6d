// A library whose constructor shares a variable with a thread.

#include <pthread.h>

static volatile int stage;

static void* advance(void* unused) {
  stage = stage + 1;
  return unused;
}

__attribute__((constructor)) static void begin(void) {
  pthread_t thread;
  stage = 7000;
  pthread_create(&thread, NULL, advance, NULL);
  pthread_join(thread, NULL);
}

__attribute__((visibility("default"))) int library_stage(void) { return stage; }
