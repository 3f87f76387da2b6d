// Correct on x86: a plain flag publishes a table, and a home-made spin lock guards it.
// kind: none
// modes: hunt
#include <assert.h>
#include <pthread.h>
#include <stdlib.h>

int* volatile table;
volatile int ready;
int spin_lock;

static void* add(void* unused) {
  while (!ready) {
  }
  for (int i = 0; i < 3; ++i) {
    while (__atomic_exchange_n(&spin_lock, 1, __ATOMIC_ACQUIRE)) __builtin_ia32_pause();
    assert(table[0] == table[1]);
    ++table[0];
    ++table[1];
    __atomic_store_n(&spin_lock, 0, __ATOMIC_RELEASE);
  }
  return unused;
}

int main(void) {
  pthread_t threads[2];
  for (int i = 0; i < 2; ++i) pthread_create(&threads[i], NULL, add, NULL);
  table = calloc(2, sizeof(int));
  ready = 1;
  for (int i = 0; i < 2; ++i) pthread_join(threads[i], NULL);
  return table[0] != 6;
}
