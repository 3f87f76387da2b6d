// Correct: the thread that locks against the order only tries, and backs off.
// kind: none
// modes: hunt
#include <pthread.h>
#include <sched.h>

pthread_mutex_t cache_lock = PTHREAD_MUTEX_INITIALIZER;
pthread_mutex_t page_lock = PTHREAD_MUTEX_INITIALIZER;
int pages;

static void* evict(void* unused) {
  pthread_mutex_lock(&page_lock);
  while (pthread_mutex_trylock(&cache_lock) != 0) {
    pthread_mutex_unlock(&page_lock);
    sched_yield();
    pthread_mutex_lock(&page_lock);
  }
  --pages;
  pthread_mutex_unlock(&cache_lock);
  pthread_mutex_unlock(&page_lock);
  return unused;
}

int main(void) {
  pthread_t evictor;
  pthread_create(&evictor, NULL, evict, NULL);
  pthread_mutex_lock(&cache_lock);
  pthread_mutex_lock(&page_lock);
  ++pages;
  pthread_mutex_unlock(&page_lock);
  pthread_mutex_unlock(&cache_lock);
  pthread_join(evictor, NULL);
  return pages;
}
