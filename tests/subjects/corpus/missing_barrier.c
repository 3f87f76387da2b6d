// One barrier a round is too few: a cell is overwritten before its neighbour has read it.
// kind: order-violation
// modes: hunt
#include <assert.h>
#include <pthread.h>
#include <stdint.h>
#include <unistd.h>

enum { kWorkers = 3, kRounds = 2 };
pthread_barrier_t written;
int cells[kWorkers];

static void* relax(void* argument) {
  const intptr_t self = (intptr_t)argument;
  for (int round = 1; round <= kRounds; ++round) {
    cells[self] = round;  // @b
    pthread_barrier_wait(&written);
    assert(cells[(self + 1) % kWorkers] == round);  // @a
    usleep(20000);
  }
  return NULL;
}

int main(void) {
  pthread_t threads[kWorkers];
  pthread_barrier_init(&written, NULL, kWorkers);
  for (intptr_t i = 0; i < kWorkers; ++i) pthread_create(&threads[i], NULL, relax, (void*)i);
  for (int i = 0; i < kWorkers; ++i) pthread_join(threads[i], NULL);
  return 0;
}
