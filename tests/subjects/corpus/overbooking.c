// Seats are counted in one critical section and taken in the next. There is no data race.
// kind: atomicity-violation
// modes: hunt
#include <pthread.h>

pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
int free_seats = 5;

static void* book_party(void* unused) {
  pthread_mutex_lock(&lock);
  const int fits = free_seats >= 2;  // @a
  pthread_mutex_unlock(&lock);
  if (!fits) return unused;
  pthread_mutex_lock(&lock);
  free_seats -= 2;  // @b
  pthread_mutex_unlock(&lock);
  return unused;
}

int main(void) {
  pthread_t threads[3];
  for (int i = 0; i < 3; ++i) pthread_create(&threads[i], NULL, book_party, NULL);
  for (int i = 0; i < 3; ++i) pthread_join(threads[i], NULL);
  return free_seats < 0;
}
