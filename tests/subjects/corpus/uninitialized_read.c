// A sampler is started before its period is set, and divides by what malloc left there.
// kind: order-violation
// modes: hunt
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

struct sampler {
  long samples;
  long elapsed;
  long period;
};

static void* sample(void* argument) {
  struct sampler* sampler = argument;
  usleep(20000);
  sampler->samples = sampler->elapsed / sampler->period;  // @a
  return NULL;
}

int main(void) {
  struct sampler* sampler = malloc(sizeof *sampler);
  sampler->elapsed = 1000;
  pthread_t thread;
  pthread_create(&thread, NULL, sample, sampler);
  sampler->period = 50;  // @b
  pthread_join(thread, NULL);
  const int wrong = sampler->samples != 20;
  free(sampler);
  return wrong;
}
