// Threads, their stacks, and the symbols that they use.
#include <sys/mman.h>
#include <ucontext.h>

#include "tests/subjects/hazards/hazards.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

static void lock_and_allocate(void) {
  for (int i = 0; i < 10000; ++i) {
    pthread_mutex_lock(&mutex);
    void* volatile block = malloc(24);
    free(block);
    pthread_mutex_unlock(&mutex);
  }
  REQUIRE(*watched == 0);
}

static void* use_half_the_stack(void* unused) {
  volatile char frame[6 * 1024];
  for (size_t i = 0; i < sizeof frame; ++i) frame[i] = 1;
  lock_and_allocate();
  return frame[0] == 1 ? unused : NULL;
}

// Static thread-local storage is taken from each thread's stack.
static void has_the_smallest_stack(void) {
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  REQUIRE(pthread_attr_setstacksize(&attributes, 16384) == 0);
  pthread_t thread;
  REQUIRE(pthread_create(&thread, &attributes, use_half_the_stack, NULL) == 0);
  pthread_join(thread, NULL);
}

static void* run_coroutine(void* unused) {
  enum { kPage = 4096, kStack = 3 * kPage };
  char* block = mmap(NULL, kStack + 2 * kPage, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  mprotect(block + kPage, kStack, PROT_READ | PROT_WRITE);
  ucontext_t scheduler;
  ucontext_t coroutine;
  getcontext(&coroutine);
  coroutine.uc_stack = (stack_t){block + kPage, 0, kStack};
  coroutine.uc_link = &scheduler;
  makecontext(&coroutine, lock_and_allocate, 0);
  REQUIRE(swapcontext(&scheduler, &coroutine) == 0);
  return unused;
}

static void runs_coroutines(void) {
  pthread_join(spawn(run_coroutine, NULL), NULL);
  run_coroutine(NULL);
}

// Before glibc 2.3.2 a condition variable was one pointer, and old binaries still get that.
struct old_condition {
  void* state;
  long neighbours[8];
};
int old_wait(struct old_condition*, pthread_mutex_t*);
int old_signal(struct old_condition*);
__asm__(".symver old_wait, pthread_cond_wait@GLIBC_2.2.5");
__asm__(".symver old_signal, pthread_cond_signal@GLIBC_2.2.5");

static int is_signalled;

static void* signal_the_old_way(void* condition) {
  pthread_mutex_lock(&mutex);
  is_signalled = 1;
  REQUIRE(old_signal(condition) == 0);
  pthread_mutex_unlock(&mutex);
  return NULL;
}

static void uses_the_old_condition_variables(void) {
  struct old_condition condition = {0};
  pthread_mutex_lock(&mutex);
  const pthread_t other = spawn(signal_the_old_way, &condition);
  while (!is_signalled) REQUIRE(old_wait(&condition, &mutex) == 0);
  pthread_mutex_unlock(&mutex);
  pthread_join(other, NULL);
  REQUIRE(condition.state != NULL);
  for (int i = 0; i < 8; ++i) REQUIRE(condition.neighbours[i] == 0);
}

const struct named_case thread_cases[] = {CASE(has_the_smallest_stack),
                                          CASE(runs_coroutines),
                                          CASE(uses_the_old_condition_variables),
                                          {NULL, NULL}};
