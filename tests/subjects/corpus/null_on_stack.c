// A pointer on main's stack is null for a moment while it is replaced, and a reader follows it.
// kind: atomicity-violation
// modes: hunt
#include <pthread.h>

struct logger {
  const char* volatile prefix;
  char initial;
};

static void* log_line(void* argument) {
  struct logger* logger = argument;
  logger->initial = logger->prefix[0];  // @a
  return NULL;
}

int main(void) {
  struct logger logger = {"boot", 0};
  pthread_t thread;
  pthread_create(&thread, NULL, log_line, &logger);
  logger.prefix = NULL;     // @b
  logger.prefix = "serve";  // @b
  pthread_join(thread, NULL);
  return logger.initial == 0;
}
