// Two threads hammer a counter, for as many rounds as the argument says. With none, it fails.
#include <stdlib.h>

#include "tests/subjects/schedule.h"

volatile long counter;
static long rounds;

static void* hammer(void* unused) {
  for (long i = rounds; i > 0; --i) counter = counter + 1;
  return unused;
}

int main(int count, char** arguments) {
  rounds = count > 1 ? atol(arguments[1]) : 0;
  pthread_t other = spawn(hammer, NULL);
  hammer(NULL);
  pthread_join(other, NULL);
  return counter == 0;
}
