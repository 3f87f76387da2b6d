// Does what its arguments say, in order, for the tests of the hardware sources.
#include <dlfcn.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "tests/subjects/schedule.h"

static atomic_long tally;
static atomic_int is_over;
static int* volatile nowhere;

static void* count_once(void* unused) {
  ++tally;
  return unused;
}

static void* sleep_on(void* unused) {
  ++tally;
  while (pause() != 0) {
  }
  return unused;
}

static void* contend(void* unused) {
  while (!is_over) ++tally;
  return unused;
}

NOINLINE static void spin(long rounds) {
  for (long i = 0; i < rounds; ++i) tally += (long)time(NULL) & 1;
}

// Each library gets the addresses of the one before.
static void visit_library(const char* path) {
  void* library = dlopen(path, RTLD_NOW);
  if (library == NULL) exit(2);
  ((void (*)(void))dlsym(library, "visit"))();
  dlclose(library);
}

static void report_at_length(int signal_number) {
  spin(2000000);
  signal(signal_number, SIG_DFL);
}

static void act(const char* action) {
  const char* value = strchr(action, '=') != NULL ? strchr(action, '=') + 1 : "";
  const long number = atol(value);
  const long before = tally;
  if (strncmp(action, "brief=", 6) == 0) {
    for (long i = 0; i < number; ++i) pthread_join(spawn(count_once, NULL), NULL);
  } else if (strncmp(action, "sleepers=", 9) == 0) {
    for (long i = 0; i < number; ++i) spawn(sleep_on, NULL);
    while (tally < before + number) usleep(20000);
  } else if (strncmp(action, "contenders=", 11) == 0) {
    for (long i = 0; i < number; ++i) spawn(contend, NULL);
  } else if (strncmp(action, "spin=", 5) == 0) {
    spin(number);
  } else if (strncmp(action, "library=", 8) == 0) {
    visit_library(value);
  } else if (strcmp(action, "fork") == 0 && fork() != 0) {
    int status = 1;
    wait(&status);
    exit(status != 0);
  } else if (strcmp(action, "setuid") == 0 && setuid(getuid()) != 0) {
    exit(2);
  } else if (strcmp(action, "wait") == 0) {
    dprintf(STDOUT_FILENO, "%p\n", (void*)&tally);
    char line = 0;
    is_over = read(STDIN_FILENO, &line, 1) >= 0;
  } else if (strcmp(action, "handler") == 0) {
    signal(SIGSEGV, report_at_length);
  } else if (strcmp(action, "crash") == 0) {
    tally = *nowhere;
  }
}

int main(int count, char** arguments) {
  for (int i = 1; i < count; ++i) act(arguments[i]);
  _exit(0);
}
