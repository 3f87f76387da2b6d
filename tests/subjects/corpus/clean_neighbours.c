// Plain increments of bytes that lie side by side, and atomic ones of a byte between them.
// kind: none
// modes: hunt
#include <assert.h>
#include <pthread.h>

struct {
  unsigned char own;
  unsigned char shared;
} counts[2];

static void* count(void* own) {
  ++*(unsigned char*)own;
  __atomic_add_fetch(&counts[0].shared, 1, __ATOMIC_RELAXED);
  return NULL;
}

int main(void) {
  pthread_t threads[2];
  for (int i = 0; i < 2; ++i) pthread_create(&threads[i], NULL, count, &counts[i].own);
  for (int i = 0; i < 2; ++i) pthread_join(threads[i], NULL);
  assert(counts[0].own == 1 && counts[0].shared == 2 && counts[1].own == 1);
  return 0;
}
