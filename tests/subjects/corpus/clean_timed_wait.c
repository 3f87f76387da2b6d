// Correct: it fails only if a reply that takes microseconds is held up for a second.
// kind: none
// modes: hunt
#include <assert.h>
#include <pthread.h>
#include <time.h>

pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
pthread_cond_t replied = PTHREAD_COND_INITIALIZER;
int reply;

static void* answer(void* unused) {
  pthread_mutex_lock(&lock);
  reply = 200;
  pthread_cond_signal(&replied);
  pthread_mutex_unlock(&lock);
  return unused;
}

int main(void) {
  pthread_t server;
  pthread_create(&server, NULL, answer, NULL);
  struct timespec deadline;
  clock_gettime(CLOCK_REALTIME, &deadline);
  ++deadline.tv_sec;
  pthread_mutex_lock(&lock);
  while (reply == 0) {
    const int expired = pthread_cond_timedwait(&replied, &lock, &deadline);
    assert(!expired);
  }
  pthread_mutex_unlock(&lock);
  pthread_join(server, NULL);
  return 0;
}
