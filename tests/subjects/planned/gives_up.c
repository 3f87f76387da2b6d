// A switch reaches abort only through its jump table, in the function's cold part. The register of
// a first argument then still holds an unrelated setting.
#include <stdlib.h>
#include <unistd.h>

#include "tests/subjects/schedule.h"

volatile int state = 1;
volatile long verbosity;
volatile long work;

NOINLINE void step(long level) {
  volatile char scratch[256];
  scratch[0] = 0;
  switch (state) {  // racy
    case 0: work += level; break;
    case 1: work *= scratch[0]; break;
    case 2: work -= 5; break;
    case 3: work ^= 9; break;
    case 4: work <<= 1; break;
    case 5: abort();
    case 6: work /= getpid(); break;
    default: break;
  }
}

static void* drive(void* unused) {
  STEP('r', step(verbosity));
  return unused;
}

int main(int count, char** arguments) {
  read_schedule(arguments);
  pthread_t thread = spawn(drive, NULL);
  STEP('v', verbosity = count);
  STEP('w', state = 5);  // racy
  pthread_join(thread, NULL);
  return 0;
}
