// Correct: fork handlers hold the lock, so the child's copy of a pair is whole.
// kind: none
// modes: hunt
#include <pthread.h>
#include <sys/wait.h>
#include <unistd.h>

pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
volatile int debit, credit;

static void take_lock(void) { pthread_mutex_lock(&lock); }
static void drop_lock(void) { pthread_mutex_unlock(&lock); }

static void* post_entries(void* unused) {
  for (int i = 0; i < 5; ++i) {
    take_lock();
    ++debit;
    ++credit;
    drop_lock();
  }
  return unused;
}

int main(void) {
  pthread_atfork(take_lock, drop_lock, drop_lock);
  pthread_t thread;
  pthread_create(&thread, NULL, post_entries, NULL);
  const pid_t child = fork();
  if (child == 0) {
    take_lock();
    _exit(debit != credit);
  }
  int status = 1;
  waitpid(child, &status, 0);
  pthread_join(thread, NULL);
  return status != 0;
}
