// Main does not join its worker, which can then find the log closed by an exit handler.
// kind: order-violation
// modes: hunt
#include <assert.h>
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
int log_is_open = 1, lines;

static void close_log(void) {
  pthread_mutex_lock(&lock);
  log_is_open = 0;  // @b
  pthread_mutex_unlock(&lock);
}

static void* say_hello(void* unused) {
  pthread_mutex_lock(&lock);
  assert(log_is_open);  // @a
  ++lines;
  pthread_mutex_unlock(&lock);
  return unused;
}

int main(void) {
  atexit(close_log);
  pthread_t worker;
  pthread_create(&worker, NULL, say_hello, NULL);
  usleep(5000);
  return 0;
}
