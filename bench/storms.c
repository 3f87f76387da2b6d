// The worst cases for the hooks: two threads that do nothing but `lock`, or nothing but `allocate`.
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

enum { kRounds = 10 * 1000 * 1000 };

static void* storm(void* kind) {
  pthread_mutex_t own = PTHREAD_MUTEX_INITIALIZER;
  const int locks = strcmp(kind, "lock") == 0;
  for (size_t round = 0; round < kRounds; ++round) {
    if (locks) {
      pthread_mutex_lock(&own);
      pthread_mutex_unlock(&own);
    } else {
      char* volatile block = malloc(24 + round % 128);
      free(block);
    }
  }
  return NULL;
}

int main(int count, char** arguments) {
  pthread_t other;
  if (count != 2 || pthread_create(&other, NULL, storm, arguments[1]) != 0) return 2;
  storm(arguments[1]);
  return pthread_join(other, NULL);
}
