// What daemons do to their descriptors and their root, in the folder that the second argument
// names.
#include <fcntl.h>
#include <signal.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/subjects/by_name.h"

static int* volatile nowhere;

static int open_file(const char* name) { return open(name, O_WRONLY | O_CREAT | O_APPEND, 0600); }

static void reuses_descriptor_2(void) {
  close(STDERR_FILENO);
  if (open_file("file") != STDERR_FILENO) exit(1);
  become_threaded();
  *nowhere = 1;
}

static void redirects_by_dup2(void) {
  dup2(open_file("file"), STDERR_FILENO);
  become_threaded();
}

static void redirects_by_freopen(void) {
  REQUIRE(freopen("file", "a", stderr) != NULL);
  become_threaded();
}

static void enter_jail(void) {
  enum { kNobody = 65534 };
  mkdir("jail", 0755);
  REQUIRE(chroot("jail") == 0 && chdir("/") == 0 && setgid(kNobody) == 0 && setuid(kNobody) == 0);
}

static void fails_in_a_jail(void) {
  become_threaded();
  enter_jail();
  *nowhere = 1;
}

static void exits_in_a_jail_as_root(void) {
  become_threaded();
  mkdir("jail", 0755);
  REQUIRE(chroot("jail") == 0);
}

// As haproxy does.
static void starts_threads_in_a_jail(void) {
  enter_jail();
  int status = 0;
  if (fork() == 0) become_threaded(), *nowhere = 1;
  REQUIRE(wait(&status) > 0 && WTERMSIG(status) == SIGSEGV);
}

static void serves_in_a_jail(void) {
  pthread_detach(spawn(do_nothing, NULL));
  enter_jail();
  become_threaded();
  REQUIRE(write(STDOUT_FILENO, "ready\n", 6) == 6 && read(STDIN_FILENO, &(char){0}, 1) == 0);
}

static void reuses_every_descriptor_in_a_jail(void) {
  const int file = open_file("file");
  become_threaded();
  enter_jail();
  for (int number = file + 1; number < 1024; ++number) dup2(file, number);
  *nowhere = 1;
}

// The rest stands in for Go's runtime, whose handler ends the process by a system call instruction
// if C code faults, and turns a fault on one of its own stacks into a panic.
__attribute__((visibility("default"))) void cgo_mark(void) __asm__("_cgo_topofstack");
void cgo_mark(void) {}

static int exit_status;

static void exit_as_go_does(int signal) {
  __asm__ volatile("syscall" : : "a"(SYS_exit_group), "D"(exit_status), "S"(signal));
}

static void start_go_runtime(int status) {
  exit_status = status;
  const struct sigaction action = {.sa_handler = exit_as_go_does, .sa_flags = SA_ONSTACK};
  sigaction(SIGSEGV, &action, NULL);
  sigaction(SIGABRT, &action, NULL);
  become_threaded();
}

static void go_calls_c_that_faults(void) { start_go_runtime(2), *nowhere = 1; }
static void go_calls_c_that_aborts(void) { start_go_runtime(2), abort(); }

static void go_recovers_from_a_panic(void) {
  static char stack[65536];
  start_go_runtime(0);
  __asm__ volatile("mov %0, %%rsp; movl $1, 0" : : "r"(stack + sizeof stack));
}

int main(int count, char** arguments) {
  const struct named_case cases[] = {
      CASE(reuses_descriptor_2),      CASE(redirects_by_dup2),
      CASE(redirects_by_freopen),     CASE(fails_in_a_jail),
      CASE(exits_in_a_jail_as_root),  CASE(starts_threads_in_a_jail),
      CASE(serves_in_a_jail),         CASE(reuses_every_descriptor_in_a_jail),
      CASE(go_calls_c_that_faults),   CASE(go_calls_c_that_aborts),
      CASE(go_recovers_from_a_panic), {NULL, NULL}};
  REQUIRE(count == 3 && chdir(arguments[2]) == 0);
  return run_named_case(cases, count, arguments);
}
