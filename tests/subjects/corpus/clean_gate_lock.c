// Correct: two locks are taken in both orders, but always inside a third.
// kind: none
// modes: hunt
#include <pthread.h>

pthread_mutex_t gate = PTHREAD_MUTEX_INITIALIZER;
pthread_mutex_t left = PTHREAD_MUTEX_INITIALIZER;
pthread_mutex_t right = PTHREAD_MUTEX_INITIALIZER;
int rotations;

static void* rotate(void* first) {
  pthread_mutex_t* second = first == &left ? &right : &left;
  pthread_mutex_lock(&gate);
  pthread_mutex_lock(first);
  pthread_mutex_lock(second);
  ++rotations;
  pthread_mutex_unlock(second);
  pthread_mutex_unlock(first);
  pthread_mutex_unlock(&gate);
  return NULL;
}

int main(void) {
  pthread_t thread;
  pthread_create(&thread, NULL, rotate, &left);
  rotate(&right);
  pthread_join(thread, NULL);
  return rotations != 2;
}
