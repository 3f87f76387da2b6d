#include <unistd.h>

#include "tests/subjects/hazards/hazards.h"

static int value;
int* volatile watched;
static int has_begun;

// As in bash, whose own table of variables does not exist before main.
__attribute__((visibility("default"))) char* getenv(const char* name) {
  if (!has_begun) abort();
  const size_t length = strlen(name);
  for (char** entry = environ; *entry != NULL; ++entry) {
    if (strncmp(*entry, name, length) == 0 && (*entry)[length] == '=') return *entry + length + 1;
  }
  return NULL;
}

static void* publish(void* unused) { return watched = &value, unused; }

void touch_watched(void) {
  pthread_join(spawn(publish, NULL), NULL);
  REQUIRE(*watched == 0);
}

int main(int count, char** arguments) {
  has_begun = 1;
  if (count == 1) return become_threaded(), *watched;
  touch_watched();
  const struct named_case* const tables[] = {process_cases, signal_cases, thread_cases};
  int status = kNoSuchCase;
  for (size_t i = 0; i < sizeof tables / sizeof(void*) && status == kNoSuchCase; ++i)
    status = run_named_case(tables[i], count, arguments);
  return status;
}
