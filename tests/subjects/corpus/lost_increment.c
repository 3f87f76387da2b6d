// Two loops add to one total without a lock, and an addition is lost.
// kind: atomicity-violation
// modes: hunt
#include <assert.h>
#include <pthread.h>

enum { kBlocks = 20, kBlockSize = 512 };
volatile long bytes_copied;

static void* copy_blocks(void* unused) {
  for (int block = 0; block < kBlocks; ++block) {
    const long before = bytes_copied;    // @a
    bytes_copied = before + kBlockSize;  // @b
  }
  return unused;
}

int main(void) {
  pthread_t threads[2];
  for (int i = 0; i < 2; ++i) pthread_create(&threads[i], NULL, copy_blocks, NULL);
  for (int i = 0; i < 2; ++i) pthread_join(threads[i], NULL);
  assert(bytes_copied == 2L * kBlocks * kBlockSize);
  return 0;
}
