// A completion lands before its flag is raised, so the polling never ends.
#include <stdio.h>
#include <unistd.h>

#include "tests/subjects/schedule.h"

volatile int flushing;

static void* complete(void* unused) {
  STEP('c', flushing = 0);  // racy
  return unused;
}

int main(int count, char** arguments) {
  read_schedule(arguments);
  pthread_t device = spawn(complete, &count);
  STEP('s', flushing = 1);  // racy
  pthread_join(device, NULL);
  for (int polls = 0; flushing; ++polls) {
    if (polls == 3) dprintf(STDOUT_FILENO, "stuck\n");
    usleep(20000);
  }
  return 0;
}
