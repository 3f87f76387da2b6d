// A worker reports that it is done and then reads the job, which its owner frees.
// kind: order-violation
// modes: hunt
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

struct job {
  long* completions;
  atomic_int done;
};
long completions;

static void* work(void* argument) {
  struct job* job = argument;
  atomic_store(&job->done, 1);
  ++*job->completions;  // @a
  return NULL;
}

int main(void) {
  struct job* job = calloc(1, sizeof *job);
  job->completions = &completions;
  pthread_t worker;
  pthread_create(&worker, NULL, work, job);
  while (!atomic_load(&job->done)) usleep(1000);
  free(job);  // @b
  pthread_join(worker, NULL);
  return completions != 1;
}
