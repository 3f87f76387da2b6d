// A reader takes zero for "no account", and the balance passes through it halfway through a loop.
// kind: atomicity-violation
// modes: hunt
#include <assert.h>
#include <pthread.h>

volatile int balance = -50;

static void* pay_in(void* unused) {
  for (int step = -49; step <= 50; ++step) balance = step;  // @b
  return unused;
}

int main(void) {
  pthread_t worker;
  pthread_create(&worker, NULL, pay_in, NULL);
  const int seen = balance;  // @a
  pthread_join(worker, NULL);
  assert(seen != 0);
  return 0;
}
