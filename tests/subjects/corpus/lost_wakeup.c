// The stop request takes no lock, so it can land between a worker's test and its wait.
// kind: atomicity-violation
// modes: hunt
#include <pthread.h>

pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
volatile int stopping;

static void* idle(void* unused) {
  pthread_mutex_lock(&lock);
  while (!stopping) {                    // @a
    pthread_cond_wait(&changed, &lock);  // @a
  }
  pthread_mutex_unlock(&lock);
  return unused;
}

int main(void) {
  pthread_t worker;
  pthread_create(&worker, NULL, idle, NULL);
  stopping = 1;                      // @b
  pthread_cond_broadcast(&changed);  // @b
  pthread_join(worker, NULL);
  return 0;
}
