// Two threads free one buffer.
#include <stdlib.h>

#include "tests/subjects/schedule.h"

char* volatile buffer;

static void* cancel(void* unused) {
  STEP('b', free(buffer));  // racy
  return unused;
}

int main(int count, char** arguments) {
  read_schedule(arguments);
  buffer = malloc(5000);
  pthread_t canceller = spawn(cancel, &count);
  STEP('a', free(buffer));  // racy
  pthread_join(canceller, NULL);
  return 0;
}
