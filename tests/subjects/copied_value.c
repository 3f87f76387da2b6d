// The assertion is on a copy. The race is on the variable that it was copied from.
#undef NDEBUG
#include <assert.h>

#include "tests/subjects/schedule.h"

int server_id;
int announced_id;

static void* announce(void* unused) {
  STEP('r', announced_id = server_id);  // racy
  return unused;
}

int main(int count, char** arguments) {
  read_schedule(arguments);
  pthread_t announcer = spawn(announce, &count);
  STEP('w', server_id = 7);  // racy
  pthread_join(announcer, NULL);
  assert(announced_id == 7);
  return 0;
}
