// confined SCOPE FILTER ENDING: a service that confines itself with seccomp.
//
// SCOPE   all: every thread, once they run. thread: only the one that goes on to the ending.
//         early: before the first thread. timer: the same, and a timer starts that thread.
//         unseen: like all, by a system call instruction. refused: the kernel rejects the filter.
//         vfork: only a child. launcher, container: it gets the filter from the program before it,
//         or from its parent.
// FILTER  few, few-eperm: an allow-list. strict. none: it allows everything. no-children.
//         A number: it kills on that system call.
// ENDING  serves, fault, illegal, abort, exit, reported-fault, child-aborts, keeps-its-pages,
//         outlives-helper, or is-stopped while a thread waits for a lock.
#include <dirent.h>
#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <signal.h>
#include <stddef.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "tests/subjects/by_name.h"

enum { kPage = 4096, kPages = 4000 };

static struct sock_filter steps[64];
static unsigned short step_count;
static const char* scope;
static const char* filter;
static const char* ending;

static int is(const char* word, const char* name) { return strcmp(word, name) == 0; }

static void add(unsigned short code, unsigned value, unsigned char skipped_if_false) {
  steps[step_count++] = (struct sock_filter){code, 0, skipped_if_false, value};
}

static void answer(unsigned call, unsigned action) {
  add(BPF_JMP | BPF_JEQ, call, 1);
  add(BPF_RET, action, 0);
}

static void write_filter(void) {
  add(BPF_LD | BPF_ABS, offsetof(struct seccomp_data, nr), 0);
  unsigned otherwise = SECCOMP_RET_ALLOW;
  if (strncmp(filter, "few", 3) == 0) {
    const unsigned calls[] = {SYS_write,  SYS_futex,      SYS_exit,          SYS_exit_group,
                              SYS_mmap,   SYS_munmap,     SYS_madvise,       SYS_mprotect,
                              SYS_brk,    SYS_getpid,     SYS_gettid,        SYS_rt_sigprocmask,
                              SYS_tgkill, SYS_getrandom,  SYS_clock_gettime, SYS_clock_nanosleep,
                              SYS_openat, SYS_getdents64, SYS_newfstatat,    SYS_close};
    // Only outlives-helper needs the last four.
    const size_t count = sizeof calls / sizeof *calls - (is(ending, "outlives-helper") ? 0 : 4);
    for (size_t i = 0; i < count; ++i) answer(calls[i], SECCOMP_RET_ALLOW);
    otherwise = is(filter, "few") ? SECCOMP_RET_KILL_PROCESS : SECCOMP_RET_ERRNO | EPERM;
  } else if (is(filter, "no-children")) {
    answer(SYS_clone3, SECCOMP_RET_ERRNO | ENOSYS);
    add(BPF_JMP | BPF_JEQ, SYS_clone, 4);
    add(BPF_LD | BPF_ABS, offsetof(struct seccomp_data, args), 0);
    add(BPF_ALU | BPF_AND, CLONE_THREAD, 0);
    answer(0, SECCOMP_RET_KILL_PROCESS);
  } else if (!is(filter, "none")) {
    answer((unsigned)atoi(filter), SECCOMP_RET_KILL_PROCESS);
  }
  add(BPF_RET, otherwise, 0);
}

static void confine(void) {
  REQUIRE(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
  if (is(filter, "strict")) return REQUIRE(prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT) == 0);
  write_filter();
  const struct sock_fprog program = {step_count, steps};
  // As libseccomp does, to learn what the kernel can do.
  REQUIRE(syscall(SYS_seccomp, SECCOMP_SET_MODE_STRICT, 1, NULL) == -1 && errno == EINVAL);
  REQUIRE(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 1, NULL) == -1 && errno == EFAULT);
  REQUIRE(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 1, 8) == -1 && errno == EFAULT);
  long result = SYS_seccomp;
  if (is(scope, "unseen")) {
    __asm__ volatile("syscall"
                     : "+a"(result)
                     : "D"(SECCOMP_SET_MODE_FILTER), "S"(SECCOMP_FILTER_FLAG_TSYNC), "d"(&program)
                     : "rcx", "r11", "memory");
  } else if (is(scope, "refused")) {
    result = syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 1 << 30, &program) + 1;
  } else if (is(scope, "all")) {
    result = syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, &program);
  } else {
    result = prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program);
  }
  REQUIRE(result == 0);
}

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static void work_once(void) {
  pthread_mutex_lock(&lock);
  void* volatile block = malloc(40);
  free(block);
  pthread_mutex_unlock(&lock);
}

// For longer than the helper's tick, so that it makes its calls.
static void* serve(void* unused) {
  for (int i = 0; i < 30; ++i) work_once(), usleep(10000);
  return unused;
}

static long count_faults(void) {
  struct rusage usage;
  getrusage(RUSAGE_THREAD, &usage);
  return usage.ru_minflt;
}

static volatile char* heap;

static void touch_heap(void) {
  for (long page = 0; page < kPages; ++page) heap[page * kPage] = 1;
}

static int count_threads(void) {
  int count = -2;
  DIR* tasks = opendir("/proc/self/task");
  while (readdir(tasks) != NULL) ++count;
  closedir(tasks);
  return count;
}

static int* volatile nowhere;

static void report_crash(int signal) { write(STDOUT_FILENO, "crashed\n", 8), (void)signal; }

static void* wait_for_lock(void* unused) { return work_once(), unused; }

static void let_child_abort(void) {
  int status = 0;
  if (fork() == 0) abort();
  REQUIRE(wait(&status) > 0 && WTERMSIG(status) == SIGABRT);
}

static void confine_child_of_vfork(void) {
  if (vfork() == 0) confine(), _exit(0);
  wait(NULL);
}

static volatile int is_joining;

// Or a filter for every thread would meet the main thread's own calls by chance.
static void wait_for_main_to_block(void) {
  for (char state = 0; state != 'S'; usleep(200)) {
    const int has_begun = is_joining;
    FILE* status = fopen("/proc/self/stat", "r");
    REQUIRE(fscanf(status, "%*d %*s %c", &state) == 1);
    fclose(status);
    if (!has_begun) state = 0;
  }
}

static void* confine_and_end(void* unused) {
  if (is(scope, "all") || is(scope, "unseen")) wait_for_main_to_block();
  work_once();
  if (is(ending, "reported-fault"))
    sigaction(SIGSEGV,
              &(struct sigaction){.sa_handler = report_crash, .sa_flags = (int)SA_RESETHAND}, NULL);
  if (is(ending, "is-stopped")) {
    pthread_mutex_lock(&lock);
    spawn(wait_for_lock, NULL);
    // glibc marks a mutex that has a waiter.
    while (*(volatile int*)&lock != 2) usleep(1000);
  }
  if (is(scope, "vfork")) confine_child_of_vfork();
  if (is(scope, "refused")) confine();
  if (is(scope, "all") || is(scope, "thread") || is(scope, "unseen")) confine();
  if (is(filter, "strict")) {
    for (int i = 0; i < 5000; ++i) work_once();
    REQUIRE(write(STDOUT_FILENO, "served\n", 7) == 7);
    syscall(SYS_exit, 0);
  }
  if (is(ending, "is-stopped")) raise(SIGSTOP), usleep(50000), pthread_mutex_unlock(&lock);
  if (is(ending, "child-aborts")) let_child_abort();
  if (is(ending, "fault") || is(ending, "reported-fault")) *nowhere = 1;
  if (is(ending, "illegal")) __builtin_trap();
  if (is(ending, "abort")) abort();
  if (is(ending, "exit")) _exit(3);
  while (is(ending, "outlives-helper") && count_threads() > 2) usleep(10000);
  serve(NULL);
  if (is(ending, "keeps-its-pages")) {
    const long faults = count_faults();
    touch_heap();
    REQUIRE(count_faults() - faults < kPages / 2);
  }
  REQUIRE(write(STDOUT_FILENO, "served\n", 7) == 7);
  return unused;
}

static void run_again(char** arguments) {
  int status = 0;
  const pid_t child = is(scope, "container") ? fork() : 0;
  arguments[1] = "inherited";
  if (child == 0) execv(arguments[0], arguments);
  REQUIRE(waitpid(child, &status, 0) == child && WIFEXITED(status));
  exit(WEXITSTATUS(status));
}

static void end_on_timer(union sigval unused) { confine_and_end(unused.sival_ptr), exit(0); }

static void start_timer(void) {
  struct sigevent event = {.sigev_notify = SIGEV_THREAD};
  event.sigev_notify_function = end_on_timer;
  timer_t timer;
  REQUIRE(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
  timer_settime(timer, 0, &(struct itimerspec){.it_value = {.tv_nsec = 1}}, NULL);
  pause();
}

int main(int count, char** arguments) {
  if (count != 4) return kNoSuchCase;
  scope = arguments[1], filter = arguments[2], ending = arguments[3];
  if (is(scope, "early") || is(scope, "timer")) confine();
  if (is(scope, "timer")) start_timer();
  if (is(scope, "launcher") || is(scope, "container")) confine(), run_again(arguments);
  if (is(ending, "keeps-its-pages")) {
    heap = mmap(NULL, (size_t)kPages * kPage, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS,
                -1, 0);
    madvise((void*)heap, (size_t)kPages * kPage, MADV_NOHUGEPAGE);
    touch_heap();
  }
  const pthread_t worker = spawn(confine_and_end, NULL);
  is_joining = 1;
  pthread_join(worker, NULL);
}
