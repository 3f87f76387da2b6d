// A route is announced before it is installed. Any of 99 routers that finishes hides the gap.
// kind: multi-variable-atomicity-violation
// modes: hunt
#include <assert.h>
#include <pthread.h>

enum { kRouters = 99 };
pthread_mutex_t announce_lock = PTHREAD_MUTEX_INITIALIZER;
pthread_mutex_t table_lock = PTHREAD_MUTEX_INITIALIZER;
int announced, next_hop;

static void* add_route(void* unused) {
  pthread_mutex_lock(&announce_lock);
  announced = 1;  // @b
  pthread_mutex_unlock(&announce_lock);
  pthread_mutex_lock(&table_lock);
  next_hop = 7;  // @b
  pthread_mutex_unlock(&table_lock);
  return unused;
}

static void* forward(void* unused) {
  pthread_mutex_lock(&announce_lock);
  const int reachable = announced;  // @a
  pthread_mutex_unlock(&announce_lock);
  if (!reachable) return unused;
  pthread_mutex_lock(&table_lock);
  const int hop = next_hop;  // @a
  pthread_mutex_unlock(&table_lock);
  assert(hop == 7);
  return unused;
}

int main(void) {
  pthread_t threads[kRouters + 1];
  for (int i = 0; i < kRouters; ++i) pthread_create(&threads[i], NULL, add_route, NULL);
  pthread_create(&threads[kRouters], NULL, forward, NULL);
  for (int i = 0; i <= kRouters; ++i) pthread_join(threads[i], NULL);
  return 0;
}
