// For subjects in which threads use something before the main thread has written it.
//
//   SUBJECT CASE [THREADS]   the write comes when standard input closes, so a test decides when
//   SUBJECT CASE early       the write comes first
//   SUBJECT CASE never       it never comes
//
// Each thread's result is printed.
#pragma once

#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "tests/subjects/schedule.h"

#ifdef __clang__
#define OPAQUE NOINLINE
#else
#define OPAQUE __attribute__((noipa))
#endif

struct late_case {
  const char* name;
  long (*use)(void);  // NOLINT(modernize-redundant-void-arg): also C
  void (*prepare)(void);
};
#define USE(name) \
  { #name, name, NULL }
#define PREPARED_USE(name, prepare) \
  { #name, name, prepare }

#ifdef __cplusplus
extern "C" {
#endif

int run_late_case(const struct late_case* cases, void (*write_late)(void), char** arguments);

#ifdef __cplusplus
}
#endif
