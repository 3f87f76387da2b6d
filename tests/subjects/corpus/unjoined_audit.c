// An audit must come before a payment, whose fee is not booked. Main joins neither thread.
// kind: order-violation
// modes: hunt
#include <assert.h>
#include <pthread.h>

pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
int is_paid, fees;

static void* audit(void* unused) {
  pthread_mutex_lock(&lock);
  if (is_paid) assert(fees == 1);  // @a
  pthread_mutex_unlock(&lock);
  return unused;
}

static void* pay(void* unused) {
  pthread_mutex_lock(&lock);
  is_paid = 1;  // @b
  pthread_mutex_unlock(&lock);
  return unused;
}

int main(void) {
  pthread_t thread;
  pthread_create(&thread, NULL, audit, NULL);
  pthread_create(&thread, NULL, pay, NULL);
  return 0;
}
