// A null dereference that no second thread has a part in.
#include <stddef.h>

#include "tests/subjects/schedule.h"

int value;
int* volatile pointer = &value;
volatile int ticks;

static void* tick(void* unused) {
  STEP('t', ticks = ticks + 1);
  return unused;
}

int main(int count, char** arguments) {
  read_schedule(arguments);
  pthread_t ticker = spawn(tick, NULL);
  STEP('m', ticks = ticks + 1);
  pthread_join(ticker, NULL);
  if (arguments[1][0] == 't') pointer = NULL;
  return *pointer * count;
}
