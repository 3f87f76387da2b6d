// Forces the order of a subject's steps, so that no test depends on luck.
//
// The program's first argument lists steps by letter. A listed step waits until those before it are
// done; other steps run freely. Lines that end in "// racy" must be in the finding.
#pragma once

#include <pthread.h>

#ifdef __cplusplus
extern "C" {
#endif

void read_schedule(char** arguments);
void begin_step(char step);
void end_step(char step);
pthread_t spawn(void* (*body)(void*), void* argument);

#ifdef __cplusplus
}
#endif

// NOLINTNEXTLINE(bugprone-macro-parentheses): the argument is a statement
#define STEP(step, ...) \
  do {                  \
    begin_step(step);   \
    __VA_ARGS__;        \
    end_step(step);     \
  } while (0)

#define NOINLINE __attribute__((noinline))
