// A shared index grows between its bounds check and its use, and the store hits a pointer.
// kind: atomicity-violation
// modes: hunt
#include <pthread.h>

enum { kCapacity = 3 };
struct {
  long events[kCapacity];
  const char* volatile name;
} history = {{0}, "history"};
long* events = history.events;
volatile int used = kCapacity - 1;

static void* record(void* unused) {
  if (used >= kCapacity) return unused;                             // @a
  const int slot = __atomic_fetch_add(&used, 1, __ATOMIC_SEQ_CST);  // @b
  events[slot] = 1;
  return unused;
}

int main(void) {
  pthread_t threads[2];
  for (int i = 0; i < 2; ++i) pthread_create(&threads[i], NULL, record, NULL);
  for (int i = 0; i < 2; ++i) pthread_join(threads[i], NULL);
  return history.name[0] != 'h';
}
