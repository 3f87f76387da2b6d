// Five shards in a ring each lock themselves and then the next. Only all five together hang.
// kind: deadlock
// modes: hunt
#include <pthread.h>
#include <stdint.h>

enum { kShards = 5 };
pthread_mutex_t locks[kShards];
int keys[kShards];

static void* pass_key_on(void* argument) {
  const intptr_t self = (intptr_t)argument;
  const intptr_t next = (self + 1) % kShards;
  pthread_mutex_lock(&locks[self]);
  pthread_mutex_lock(&locks[next]);  // @a
  --keys[self];
  ++keys[next];
  pthread_mutex_unlock(&locks[next]);
  pthread_mutex_unlock(&locks[self]);
  return NULL;
}

int main(void) {
  pthread_t threads[kShards];
  for (int i = 0; i < kShards; ++i) pthread_mutex_init(&locks[i], NULL);
  for (intptr_t i = 0; i < kShards; ++i) pthread_create(&threads[i], NULL, pass_key_on, (void*)i);
  for (int i = 0; i < kShards; ++i) pthread_join(threads[i], NULL);
  return keys[0];
}
