// One path guards the sequence number with another lock than the rest.
// kind: atomicity-violation
// modes: hunt
#include <assert.h>
#include <pthread.h>

enum { kReceivers = 7 };
pthread_mutex_t send_lock = PTHREAD_MUTEX_INITIALIZER;
pthread_mutex_t receive_lock = PTHREAD_MUTEX_INITIALIZER;
volatile int sequence;

static void* send_frame(void* unused) {
  pthread_mutex_lock(&send_lock);
  const int first = sequence;     // @a
  sequence += 2;                  // @a
  assert(sequence - first == 2);  // @a
  pthread_mutex_unlock(&send_lock);
  return unused;
}

static void* acknowledge(void* unused) {
  pthread_mutex_lock(&receive_lock);
  ++sequence;  // @b
  pthread_mutex_unlock(&receive_lock);
  return unused;
}

int main(void) {
  pthread_t threads[kReceivers + 1];
  for (int i = 0; i <= kReceivers; ++i)
    pthread_create(&threads[i], NULL, i == 0 ? send_frame : acknowledge, NULL);
  for (int i = 0; i <= kReceivers; ++i) pthread_join(threads[i], NULL);
  return 0;
}
