// Services whose threads are running when a dump is taken. Each serves until its input ends.
#include <stdatomic.h>
#include <sys/resource.h>
#include <sys/select.h>
#include <unistd.h>

#include "tests/subjects/by_name.h"

#define OWN_FRAME __attribute__((noinline))

static atomic_int has_input_ended;

static void serve_beside(int count, void* (*routine)(void*)) {
  pthread_t threads[64];
  for (int i = 0; i < count; ++i) threads[i] = spawn(routine, NULL);
  dprintf(STDOUT_FILENO, "ready\n");
  while (getchar() != EOF) {
  }
  has_input_ended = 1;
  for (int i = 0; i < count; ++i) pthread_join(threads[i], NULL);
}

static void* spin_until_the_end(void* unused) {
  while (!has_input_ended) {
  }
  return unused;
}

static void spins(void) { serve_beside(1, spin_until_the_end); }

static void spins_in_a_crowd(void) { serve_beside(40, spin_until_the_end); }

// A real-time signal cannot be queued, and the kernel sends a fatal SIGIO in place of some.
static void spins_with_no_room_for_signals(void) {
  REQUIRE(setrlimit(RLIMIT_SIGPENDING, &(struct rlimit){0, 0}) == 0);
  spins();
}

// Never blocked, and nearly always in a call that a signal would fail.
static void* keep_selecting(void* unused) {
  fd_set idle;
  int ends[2];
  REQUIRE(pipe(ends) == 0);
  FD_ZERO(&idle);
  for (int end = 0; end < 500; ++end) {
    const int copy = dup(ends[0]);
    FD_SET(copy, &idle);
  }
  while (!has_input_ended) {
    fd_set asked = idle;
    REQUIRE(select(FD_SETSIZE, &asked, NULL, NULL, &(struct timeval){0}) == 0);
  }
  return unused;
}

static void selects(void) { serve_beside(1, keep_selecting); }

// Registers from under one of these, with a stack from under the other, unwind to nonsense.
#define LEAF(name, words)                                \
  static OWN_FRAME void name(void) {                     \
    volatile long scribbles[words];                      \
    for (int i = 0; i < (words); ++i) scribbles[i] = -1; \
    (void)scribbles;                                     \
  }
#define CALLER(name, callee)         \
  static OWN_FRAME void name(void) { \
    callee();                        \
    __asm__ volatile("");            \
  }
LEAF(left_leaf, 300)
LEAF(right_leaf, 500)
CALLER(left, left_leaf)
CALLER(right, right_leaf)

static void* take_turns(void* unused) {
  while (!has_input_ended) left(), right();
  return unused;
}

static void changes_its_stack(void) { serve_beside(3, take_turns); }

int main(int count, char** arguments) {
  const struct named_case cases[] = {
      CASE(spins),   CASE(spins_in_a_crowd),  CASE(spins_with_no_room_for_signals),
      CASE(selects), CASE(changes_its_stack), {NULL, NULL}};
  return run_named_case(cases, count, arguments);
}
