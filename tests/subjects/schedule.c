#include "tests/subjects/schedule.h"

#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static const char* order = "";
static atomic_long steps_done;

void read_schedule(char** arguments) { order = arguments[1] != NULL ? arguments[1] : ""; }

void begin_step(char step) {
  const char* place = strchr(order, step);
  if (place == NULL) return;
  // The last pause keeps the time intervals of two steps apart.
  do {
    usleep(1000);
  } while (steps_done < place - order);
  usleep(1000);
}

void end_step(char step) {
  if (strchr(order, step) == NULL) return;
  // A system call ends the step's time interval in a branch trace.
  sched_yield();
  ++steps_done;
}

pthread_t spawn(void* (*body)(void*), void* argument) {
  pthread_t thread;
  if (pthread_create(&thread, NULL, body, argument) != 0) exit(99);
  return thread;
}
