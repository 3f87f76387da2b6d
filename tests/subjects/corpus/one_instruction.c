// An increment is one instruction, but without a lock prefix it is still a read and a write.
// kind: atomicity-violation
// modes: hunt
#include <assert.h>
#include <pthread.h>

int requests;

static void* count_request(void* unused) {
  ++requests;  // @a
  return unused;
}

int main(void) {
  pthread_t threads[4];
  for (int i = 0; i < 4; ++i) pthread_create(&threads[i], NULL, count_request, NULL);
  for (int i = 0; i < 4; ++i) pthread_join(threads[i], NULL);
  assert(requests == 4);
  return 0;
}
