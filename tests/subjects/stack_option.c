// A worker divides by a field of main's stack variable before it is set.
#include "tests/subjects/schedule.h"

struct options {
  int rows;
  int shards;
};
int rows_each;

static void* split(void* argument) {
  const struct options* options = argument;
  STEP('r', rows_each = 1000 / options->shards);  // racy
  return NULL;
}

int main(int count, char** arguments) {
  read_schedule(arguments);
  struct options options = {count, 0};
  pthread_t worker = spawn(split, &options);
  STEP('w', options.shards = 8);  // racy
  pthread_join(worker, NULL);
  return 0;
}
