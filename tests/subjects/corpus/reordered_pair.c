// A width is seen without its height. Any of 50 writers that finishes hides the gap.
// kind: multi-variable-atomicity-violation
// modes: hunt
#include <assert.h>
#include <pthread.h>

enum { kWriters = 50 };
volatile int width, height;

static void* set_size(void* unused) {
  width = 640;   // @b
  height = 480;  // @b
  return unused;
}

static void* lay_out(void* unused) {
  const int across = width;  // @a
  const int down = height;   // @a
  assert(across == 0 || down != 0);
  return unused;
}

int main(void) {
  pthread_t threads[kWriters + 1];
  for (int i = 0; i < kWriters; ++i) pthread_create(&threads[i], NULL, set_size, NULL);
  pthread_create(&threads[kWriters], NULL, lay_out, NULL);
  for (int i = 0; i <= kWriters; ++i) pthread_join(threads[i], NULL);
  return 0;
}
