// A woken consumer does not test again, and another has taken the job meanwhile.
// kind: atomicity-violation
// modes: hunt
#include <assert.h>
#include <pthread.h>

pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
pthread_cond_t not_empty = PTHREAD_COND_INITIALIZER;
int jobs;

static void* consume(void* unused) {
  pthread_mutex_lock(&lock);
  if (jobs == 0) pthread_cond_wait(&not_empty, &lock);  // @a
  assert(jobs > 0);                                     // @a
  --jobs;                                               // @b
  pthread_mutex_unlock(&lock);
  return unused;
}

static void submit(void) {
  pthread_mutex_lock(&lock);
  ++jobs;
  pthread_cond_signal(&not_empty);
  pthread_mutex_unlock(&lock);
}

int main(void) {
  pthread_t consumers[2];
  for (int i = 0; i < 2; ++i) pthread_create(&consumers[i], NULL, consume, NULL);
  for (int i = 0; i < 2; ++i) submit();
  for (int i = 0; i < 2; ++i) pthread_join(consumers[i], NULL);
  return jobs;
}
