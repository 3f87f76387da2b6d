// Signals and their handlers.
#include <errno.h>
#include <poll.h>
#include <setjmp.h>
#include <signal.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <ucontext.h>
#include <unistd.h>

#include "tests/subjects/hazards/hazards.h"

enum { kPage = 4096 };

static void* keep_touching(void* unused) {
  for (int i = 0; i < 200; ++i) watched = watched, usleep(500);
  return unused;
}

static void polls_while_it_is_watched(void) {
  const pthread_t other = spawn(keep_touching, NULL);
  for (int i = 0; i < 50; ++i) REQUIRE(*watched == 0 && poll(NULL, 0, 3) == 0);
  pthread_join(other, NULL);
}

// A thread that left the signal open would take it, and the process would die.
static void takes_its_signals_with_sigwait(void) {
  sigset_t set;
  sigfillset(&set);
  pthread_sigmask(SIG_BLOCK, &set, NULL);
  const int signals[] = {SIGTERM, SIGINT, SIGUSR1, SIGIO, SIGPROF, SIGRTMIN, SIGRTMAX};
  for (size_t i = 0; i < sizeof signals / sizeof *signals; ++i) {
    kill(getpid(), signals[i]);
    usleep(5000);
    REQUIRE(sigtimedwait(&set, NULL, &(struct timespec){0, 0}) == signals[i]);
  }
}

// Go runs on stacks too small for a signal frame, and refuses a handler that would use them.
static void wants_handlers_on_a_signal_stack(void) {
  for (int signal = 1; signal < 32; ++signal) {
    struct {
      unsigned long handler, flags, restorer, mask;
    } action;
    REQUIRE(syscall(SYS_rt_sigaction, signal, NULL, &action, sizeof action.mask) == 0);
    REQUIRE(action.handler <= (unsigned long)SIG_IGN || (action.flags & SA_ONSTACK) != 0);
  }
}

// The kernel grants AMX only if every signal stack has room for its 11 KB of state.
static void needs_room_for_a_large_signal_frame(void) {
  stack_t stack;
  REQUIRE(syscall(SYS_sigaltstack, NULL, &stack) == 0);
  REQUIRE(stack.ss_flags == SS_DISABLE ||
          stack.ss_size >= getauxval(AT_MINSIGSTKSZ) + 11UL * 1024 + 8UL * kPage);
}

static volatile char* polling_page;
static int safepoints;

static void open_page(int signal, siginfo_t* info, void* context) {
  (void)signal, (void)context;
  if (info->si_addr != polling_page) abort();
  ++safepoints;
  mprotect((void*)polling_page, kPage, PROT_READ);
}

// As a JVM stops its threads. The fault is no crash, and leaves errno alone.
static void faults_as_a_routine(void) {
  polling_page = mmap(NULL, kPage, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  sigaction(SIGSEGV, &(struct sigaction){.sa_sigaction = open_page, .sa_flags = SA_SIGINFO}, NULL);
  for (int i = 0; i < 1000; ++i) {
    mprotect((void*)polling_page, kPage, PROT_NONE);
    *(volatile int*)&errno = EDOM;
    REQUIRE(*polling_page == 0 && *(volatile int*)&errno == EDOM);
  }
  REQUIRE(*(volatile int*)&safepoints == 1000);
}

static void block_all(int signal) {
  sigset_t all;
  sigfillset(&all);
  sigprocmask(SIG_BLOCK, &all, NULL);
  (void)signal;
}

static void handle_faults_in_a_child(void) {
  const pid_t child = fork();
  if (child == 0) faults_as_a_routine(), _exit(0);
  int status = -1;
  REQUIRE(waitpid(child, &status, 0) == child && status == 0);
}

static void handle_faults_here_and_in_others(void) {
  sigset_t blocked;
  handle_faults_in_a_child();
  faults_as_a_routine();
  REQUIRE(sigprocmask(SIG_BLOCK, NULL, &blocked) == 0 && !sigismember(&blocked, SIGSEGV));
}

static void has_a_mask_undone_by_a_return(void) {
  signal(SIGUSR1, block_all);
  raise(SIGUSR1);
  handle_faults_here_and_in_others();
}

static void has_a_mask_undone_by_a_jump(void) {
  static sigjmp_buf before;
  if (sigsetjmp(before, 1) == 0) block_all(0), siglongjmp(before, 1);
  handle_faults_here_and_in_others();
}

static sigset_t all_but_faults(void) {
  sigset_t set;
  sigfillset(&set);
  sigdelset(&set, SIGSEGV), sigdelset(&set, SIGBUS), sigdelset(&set, SIGFPE);
  sigdelset(&set, SIGILL), sigdelset(&set, SIGTRAP);
  return set;
}

// Here the jump changes nothing but the fault signals.
static void has_a_narrow_mask_undone(void) {
  static sigjmp_buf before;
  const sigset_t set = all_but_faults();
  sigprocmask(SIG_SETMASK, &set, NULL);
  if (sigsetjmp(before, 1) == 0) block_all(0), siglongjmp(before, 1);
  faults_as_a_routine();
}

static void fault_on_signal(int signal) { faults_as_a_routine(), (void)signal; }

static void faults_in_a_handler_that_blocks_the_rest(void) {
  signal(SIGUSR1, block_all);
  raise(SIGUSR1);
  sigaction(SIGUSR2,
            &(struct sigaction){.sa_handler = fault_on_signal, .sa_mask = all_but_faults()}, NULL);
  raise(SIGUSR2);
}

static void opens_a_fault_signal_by_syscall(void) {
  const unsigned long fault = 1UL << (SIGSEGV - 1);
  block_all(0);
  syscall(SYS_rt_sigprocmask, SIG_UNBLOCK, &fault, NULL, sizeof fault);
  handle_faults_in_a_child();
  faults_as_a_routine();
}

static void opens_a_fault_signal_by_a_context(void) {
  static char stack[65536];
  static ucontext_t caller, coroutine;
  block_all(0);
  getcontext(&coroutine);
  sigdelset(&coroutine.uc_sigmask, SIGSEGV);
  coroutine.uc_stack = (stack_t){stack, 0, sizeof stack};
  coroutine.uc_link = &caller;
  makecontext(&coroutine, faults_as_a_routine, 0);
  swapcontext(&caller, &coroutine);
}

static void* fault_in_thread(void* unused) { return faults_as_a_routine(), unused; }

static void opens_fault_signals_by_an_attribute(void) {
  const sigset_t set = all_but_faults();
  pthread_attr_t attributes;
  pthread_t thread;
  block_all(0);
  pthread_attr_init(&attributes);
  pthread_attr_setsigmask_np(&attributes, &set);
  REQUIRE(pthread_create(&thread, &attributes, fault_in_thread, NULL) == 0);
  pthread_join(thread, NULL);
}

// libgcc does this in the prologues of -fsplit-stack.
static void keeps_a_vector_across_a_change_of_mask(void) {
  sigset_t all;
  sigfillset(&all);
  int (*volatile change)(int, const sigset_t*, sigset_t*) = pthread_sigmask;
  long after = 0;
  __asm__ volatile("movq %0, %%xmm0" : : "r"(42L) : "xmm0");
  change(SIG_BLOCK, &all, NULL);
  __asm__ volatile("movq %%xmm0, %0" : "=r"(after));
  REQUIRE(after == 42);
}

static void passes_its_mask_to_a_child(void) {
  block_all(0);
  const pid_t child = fork();
  unsigned long blocked = 0;
  syscall(SYS_rt_sigprocmask, SIG_BLOCK, NULL, &blocked, sizeof blocked);
  if (child == 0) _exit((blocked >> (SIGSEGV - 1) & 1) == 0);
  int status = -1;
  REQUIRE(waitpid(child, &status, 0) == child && status == 0);
}

const struct named_case signal_cases[] = {CASE(has_a_mask_undone_by_a_return),
                                          CASE(has_a_mask_undone_by_a_jump),
                                          CASE(has_a_narrow_mask_undone),
                                          CASE(passes_its_mask_to_a_child),
                                          CASE(keeps_a_vector_across_a_change_of_mask),
                                          CASE(faults_in_a_handler_that_blocks_the_rest),
                                          CASE(opens_a_fault_signal_by_syscall),
                                          CASE(opens_a_fault_signal_by_a_context),
                                          CASE(opens_fault_signals_by_an_attribute),
                                          CASE(polls_while_it_is_watched),
                                          CASE(takes_its_signals_with_sigwait),
                                          CASE(wants_handlers_on_a_signal_stack),
                                          CASE(needs_room_for_a_large_signal_frame),
                                          CASE(faults_as_a_routine),
                                          {NULL, NULL}};
