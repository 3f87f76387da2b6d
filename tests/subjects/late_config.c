// A worker uses a global before it is set.
#include "tests/subjects/schedule.h"

struct config {
  int workers;
};
struct config defaults = {4};
struct config* current_config;
int workers;

static void* work(void* unused) {
  STEP('r', workers = current_config->workers);  // racy
  return unused;
}

int main(int count, char** arguments) {
  read_schedule(arguments);
  pthread_t worker = spawn(work, &count);
  STEP('w', current_config = &defaults);  // racy
  pthread_join(worker, NULL);
  return 0;
}
