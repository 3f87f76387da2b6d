// Two variables that must change together are read in between.
#undef NDEBUG
#include <assert.h>

#include "tests/subjects/schedule.h"

long used = 10;
long spare = 90;

static void* audit(void* unused) {
  long total = 0;
  STEP('r', total = used + spare);  // racy
  assert(total == 100);
  return unused;
}

int main(int count, char** arguments) {
  read_schedule(arguments);
  pthread_t auditor = spawn(audit, &count);
  STEP('a', used += 5);   // racy
  STEP('b', spare -= 5);  // racy
  pthread_join(auditor, NULL);
  return 0;
}
