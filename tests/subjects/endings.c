// Ways for a threaded process to end. Each must end the same way under the monitor.
#undef NDEBUG
#include <assert.h>
#include <fcntl.h>
#include <link.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/auxv.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <ucontext.h>
#include <unistd.h>

#include "tests/subjects/by_name.h"

static int* volatile nowhere;

static void fault(void) { *nowhere = 1; }
static void illegal_instruction(void) { __builtin_trap(); }
static void assertion(void) { assert(nowhere != NULL); }
static void exit_status(void) { exit(3); }
static void immediate_exit(void) { _exit(4); }
static void sent_signal(void) { kill(getpid(), SIGBUS), pause(); }

static void say_handled(int signal) { write(STDOUT_FILENO, "handled\n", 8), (void)signal; }

static void abort_with_handler(void) {
  signal(SIGABRT, say_handled);
  abort();
}

static void one_shot_handler(void) {
  sigaction(SIGSEGV, &(struct sigaction){.sa_handler = say_handled, .sa_flags = (int)SA_RESETHAND},
            NULL);
  fault();
}

static void report_and_exit(int signal) { _exit(signal); }

static void crash_reporter_on_small_stack(void) {
  static char stack[12000];
  sigaltstack(&(stack_t){stack, 0, sizeof stack}, NULL);
  sigaction(SIGSEGV, &(struct sigaction){.sa_handler = report_and_exit, .sa_flags = SA_ONSTACK},
            NULL);
  fault();
}

static void* fault_in_thread(void* unused) { return fault(), unused; }

static void block_every_signal(void) {
  sigset_t all;
  sigfillset(&all);
  pthread_sigmask(SIG_BLOCK, &all, NULL);
}

static void fault_with_signals_blocked(void) {
  block_every_signal();
  pthread_join(spawn(fault_in_thread, NULL), NULL);
}

static void* fault_together(void* barrier) { return pthread_barrier_wait(barrier), fault(), NULL; }

static void many_threads_fault(void) {
  enum { kThreads = 32 };
  pthread_barrier_t barrier;
  pthread_barrier_init(&barrier, NULL, kThreads);
  for (int i = 0; i < kThreads; ++i) spawn(fault_together, &barrier);
  pause();
}

static void* descend(void* depth) {
  volatile char frame[512];
  frame[0] = 1;
  return nowhere != NULL ? depth : (char*)descend((char*)depth + frame[0]) + frame[0];
}

static void stack_overflow(void) { pthread_join(spawn(descend, NULL), NULL); }

static void use_up_descriptors(void) {
  setrlimit(RLIMIT_NOFILE, &(struct rlimit){32, 32});
  while (open("/dev/null", O_RDONLY) >= 0) {
  }
}

static void fault_without_descriptors(void) {
  use_up_descriptors();
  fault();
}

// The block is too large for the thread's cache, so malloc follows its link with the arena locked.
static void fault_inside_malloc(void) {
  long* volatile block = malloc(5000);
  void* volatile fence = malloc(5000);
  free(block);
  ((volatile long*)block)[1] = 8;
  fence = malloc(6000);
  (void)fence;
}

static int hold_loader(struct dl_phdr_info* module, size_t size, void* unused) {
  (void)module, (void)size;
  return (int)pthread_join(spawn(fault_in_thread, unused), NULL);
}

static void fault_while_the_loader_is_locked(void) { dl_iterate_phdr(hold_loader, NULL); }

static void fault_in_a_coroutine(void) {
  static char stack[2048];
  ucontext_t coroutine;
  getcontext(&coroutine);
  coroutine.uc_stack = (stack_t){stack, 0, sizeof stack};
  makecontext(&coroutine, fault, 0);
  setcontext(&coroutine);
}

static void fault_after_setuid(void) {
  enum { kNobody = 65534 };
  REQUIRE(setgid(kNobody) == 0 && setuid(kNobody) == 0);
  fault();
}

static void exit_without_descriptors(void) {
  FILE* output = fdopen(dup(STDOUT_FILENO), "w");
  fputs("still in its buffer\n", output);
  use_up_descriptors();
  exit(3);
}

static void exit_by_system_call(void) { syscall(SYS_exit_group, 5); }

static void fault_blocked_from_its_handler(void) {
  signal(SIGSEGV, say_handled);
  fault_with_signals_blocked();
}

static void fault_blocked_before_its_handler(void) {
  block_every_signal();
  signal(SIGSEGV, say_handled);
  fault();
}

static void trap_with_signals_blocked(void) {
  block_every_signal();
  __asm__ volatile("int3");
}

static void ignored_fault(void) {
  signal(SIGSEGV, SIG_IGN);
  raise(SIGSEGV);
  say_handled(0);
  fault();
}

static void ignored_abort(void) {
  signal(SIGABRT, SIG_IGN);
  raise(SIGABRT);
  say_handled(0);
  abort();
}

static void fault_on_timer(union sigval value) {
  REQUIRE(value.sival_int == 7);
  fault();
}

static void fault_in_a_timers_thread(void) {
  struct sigevent event = {.sigev_notify = SIGEV_THREAD, .sigev_value = {.sival_int = 7}};
  event.sigev_notify_function = fault_on_timer;
  timer_t timer;
  REQUIRE(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
  timer_settime(timer, 0, &(struct itimerspec){.it_value = {.tv_nsec = 1}}, NULL);
  pause();
}

static void* overflow_after_a_signal_stack(void* unused) {
  static char stack[65536];
  sigaltstack(&(stack_t){stack, 0, sizeof stack}, NULL);
  sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, NULL);
  return descend(unused);
}

static void stack_overflow_after_a_signal_stack(void) {
  pthread_join(spawn(overflow_after_a_signal_stack, NULL), NULL);
}

static void fault_under_a_strict_umask(void) {
  umask(0777);
  fault();
}

static void overflows_a_block_by_one(void) {
  volatile size_t size = 10;
  volatile char* block = malloc(size);
  block[size] = (char)~block[size];
  free((void*)block);
}

static void is_secure(void) { _exit(getauxval(AT_SECURE) == 0); }

int main(int count, char** arguments) {
  const struct named_case cases[] = {CASE(fault),
                                     CASE(illegal_instruction),
                                     CASE(assertion),
                                     CASE(exit_status),
                                     CASE(immediate_exit),
                                     CASE(sent_signal),
                                     CASE(abort_with_handler),
                                     CASE(one_shot_handler),
                                     CASE(crash_reporter_on_small_stack),
                                     CASE(fault_with_signals_blocked),
                                     CASE(many_threads_fault),
                                     CASE(stack_overflow),
                                     CASE(fault_without_descriptors),
                                     CASE(fault_inside_malloc),
                                     CASE(fault_while_the_loader_is_locked),
                                     CASE(fault_in_a_coroutine),
                                     CASE(fault_after_setuid),
                                     CASE(exit_without_descriptors),
                                     CASE(exit_by_system_call),
                                     CASE(fault_blocked_from_its_handler),
                                     CASE(fault_blocked_before_its_handler),
                                     CASE(trap_with_signals_blocked),
                                     CASE(ignored_fault),
                                     CASE(ignored_abort),
                                     CASE(fault_in_a_timers_thread),
                                     CASE(stack_overflow_after_a_signal_stack),
                                     CASE(fault_under_a_strict_umask),
                                     CASE(overflows_a_block_by_one),
                                     CASE(is_secure),
                                     {NULL, NULL}};
  become_threaded();
  return run_named_case(cases, count, arguments);
}
