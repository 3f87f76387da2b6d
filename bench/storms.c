// storms KIND ROUNDS: the worst cases for the hooks. Two threads do nothing but `lock` a mutex
// each, `contend` for one, or `allocate`.
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

static size_t rounds;

static void* storm(void* kind) {
  static pthread_mutex_t shared = PTHREAD_MUTEX_INITIALIZER;
  pthread_mutex_t own = PTHREAD_MUTEX_INITIALIZER;
  pthread_mutex_t* mutex = strcmp(kind, "contend") == 0 ? &shared : &own;
  const int allocates = strcmp(kind, "allocate") == 0;
  for (size_t round = rounds; round > 0; --round) {
    if (allocates) {
      char* volatile block = malloc(24 + round % 128);
      free(block);
    } else {
      pthread_mutex_lock(mutex);
      pthread_mutex_unlock(mutex);
    }
  }
  return NULL;
}

int main(int count, char** arguments) {
  if (count != 3) return 2;
  rounds = strtoul(arguments[2], NULL, 10);
  pthread_t other;
  if (pthread_create(&other, NULL, storm, arguments[1]) != 0) return 2;
  storm(arguments[1]);
  return pthread_join(other, NULL);
}
