// The wait has no predicate, so a signal that comes first is lost.
// kind: order-violation
// modes: hunt
#include <pthread.h>
#include <unistd.h>

pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
pthread_cond_t resolved = PTHREAD_COND_INITIALIZER;
int address;

static void* resolve(void* unused) {
  usleep(20000);
  pthread_mutex_lock(&lock);       // @b
  address = 0x7f000001;            // @b
  pthread_cond_signal(&resolved);  // @b
  pthread_mutex_unlock(&lock);
  return unused;
}

int main(void) {
  pthread_t resolver;
  pthread_create(&resolver, NULL, resolve, NULL);
  pthread_mutex_lock(&lock);            // @a
  pthread_cond_wait(&resolved, &lock);  // @a
  pthread_mutex_unlock(&lock);
  pthread_join(resolver, NULL);
  return address == 0;
}
