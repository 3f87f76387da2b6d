// A read that comes too early, in a lambda that the compiler inlines into a member of std::thread.
#include <thread>

#include "tests/subjects/schedule.h"

static int value;
static int* volatile published;

int main(int, char** arguments) {
  read_schedule(arguments);
  std::thread reader([] { STEP('r', value = *published); });
  STEP('w', published = &value);
  reader.join();
}
