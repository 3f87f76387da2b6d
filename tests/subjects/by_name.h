// For subjects that hold several cases, of which the first argument names one.
#pragma once

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "tests/subjects/schedule.h"

struct named_case {
  const char* name;
  void (*run)(void);
};
#define CASE(name) \
  { #name, name }

#define REQUIRE(condition) \
  ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #condition), exit(1)))

enum { kNoSuchCase = 98 };

static inline int run_named_case(const struct named_case* cases, int count, char** arguments) {
  for (; count > 1 && cases->name != NULL; ++cases) {
    if (strcmp(cases->name, arguments[1]) == 0) return cases->run(), 0;
  }
  return kNoSuchCase;
}

static inline void* do_nothing(void* unused) { return unused; }
static inline void become_threaded(void) { pthread_join(spawn(do_nothing, NULL), NULL); }
