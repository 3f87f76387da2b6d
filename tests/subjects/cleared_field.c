// A field of one among many heap objects is cleared between its check and its use in strlen. Which
// object it is changes from run to run.
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "tests/subjects/schedule.h"

struct job {
  long id;
  const char* label;
};
size_t label_length;

static void* describe(void* argument) {
  struct job* job = argument;
  int has_label = 0;
  STEP('c', has_label = job->label != NULL);
  if (has_label) STEP('u', label_length = strlen(job->label));  // racy
  return NULL;
}

NOINLINE void finish(struct job* job) {
  job->label = NULL;  // racy
}

int main(int count, char** arguments) {
  enum { kJobs = 13 };
  struct job* jobs[kJobs];
  read_schedule(arguments);
  for (int i = 0; i < kJobs; ++i) {
    jobs[i] = malloc(sizeof *jobs[i]);
    *jobs[i] = (struct job){count, "compacting"};
  }
  struct job* chosen = jobs[getpid() % kJobs];
  pthread_t reporter = spawn(describe, chosen);
  STEP('w', finish(chosen));
  pthread_join(reporter, NULL);
  return 0;
}
