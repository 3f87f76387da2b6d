// What healthy programs do. Each case checks for itself that the monitor does not show.
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sched.h>
#include <semaphore.h>
#include <setjmp.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/select.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <threads.h>
#include <unistd.h>

#include "tests/subjects/by_name.h"

static int count_entries(const char* path) {
  int count = 0;
  DIR* folder = opendir(path);
  while (readdir(folder) != NULL) ++count;
  closedir(folder);
  return count - 2;
}

static void stays_single_threaded(void) { REQUIRE(count_entries("/proc/self/task") == 1); }

static void keeps_its_descriptors(void) {
  const int before = count_entries("/proc/self/fd");
  become_threaded();
  usleep(50000);
  REQUIRE(count_entries("/proc/self/fd") == before);
}

static void sees_default_dispositions(void) {
  become_threaded();
  struct sigaction action;
  stack_t stack;
  REQUIRE(sigaction(SIGSEGV, NULL, &action) == 0 && action.sa_handler == SIG_DFL);
  REQUIRE(signal(SIGABRT, SIG_IGN) == SIG_DFL && signal(SIGABRT, SIG_DFL) == SIG_IGN);
  REQUIRE(sigaltstack(NULL, &stack) == 0 && stack.ss_flags == SS_DISABLE);
}

static void waits_for_a_blocked_fault_signal(void) {
  become_threaded();
  sigset_t set;
  sigset_t reported;
  sigemptyset(&set);
  sigaddset(&set, SIGSEGV);
  pthread_sigmask(SIG_BLOCK, &set, NULL);
  REQUIRE(pthread_sigmask(SIG_BLOCK, NULL, &reported) == 0 && sigismember(&reported, SIGSEGV));
  kill(getpid(), SIGSEGV);
  int received = 0;
  REQUIRE(sigwait(&set, &received) == 0 && received == SIGSEGV);
}

static sigjmp_buf way_out;
static void jump_out(int signal) { siglongjmp(way_out, signal); }

static void survives_its_own_faults_and_aborts(void) {
  become_threaded();
  signal(SIGSEGV, jump_out);
  signal(SIGABRT, jump_out);
  volatile char* page = mmap(NULL, 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (sigsetjmp(way_out, 1) == 0) REQUIRE(*page == 2);
  if (sigsetjmp(way_out, 1) == 0) abort();
}

static void* fork_and_wait(void* unused) {
  const pid_t child = fork();
  if (child == 0) become_threaded(), _exit(0);
  int status = -1;
  REQUIRE(waitpid(child, &status, 0) == child && status == 0 && wait(NULL) == -1);
  return unused;
}

static void forks_from_a_thread(void) { pthread_join(spawn(fork_and_wait, NULL), NULL); }

static void* outlive_main(void* main_thread) {
  return pthread_join((pthread_t)main_thread, NULL), NULL;
}

static void lets_main_exit_first(void) {
  spawn(outlive_main, (void*)pthread_self());
  pthread_exit(NULL);
}

static void unshares_by_syscall(void) {
  become_threaded();
  long result = -1;
  for (int i = 0; i < 1000 && (result = syscall(SYS_unshare, CLONE_THREAD)) != 0; ++i) usleep(1000);
  REQUIRE(result == 0);
}

static void unshares_after_its_threads_end(void) {
  become_threaded();
  // The joined thread itself takes a moment to leave.
  int result = -1;
  for (int i = 0; i < 1000 && (result = unshare(CLONE_THREAD)) != 0; ++i) usleep(1000);
  REQUIRE(result == 0);
}

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
static void unlock(void* lock) { pthread_mutex_unlock(lock); }

static void* wait_for_ever(void* unused) {
  pthread_mutex_lock(&mutex);
  pthread_cleanup_push(unlock, &mutex);
  while (unused == NULL) pthread_cond_wait(&condition, &mutex);
  pthread_cleanup_pop(1);
  return unused;
}

static void note_cleanup(void* flag) { *(volatile int*)flag = 1; }

static void* sleep_for_ever(void* flag) {
  pthread_cleanup_push(note_cleanup, flag);
  while (poll(NULL, 0, -1) != 0) sleep(1);
  pthread_cleanup_pop(0);
  return NULL;
}

static void sleep_in_handler(int signal) { usleep((useconds_t)signal); }

static void has_its_sleeps_cut_short(void) {
  int is_cleaned_up = 0;
  void* result = NULL;
  pthread_t sleeper;
  REQUIRE(pthread_create(&sleeper, NULL, sleep_for_ever, &is_cleaned_up) == 0);
  REQUIRE(pthread_cancel(sleeper) == 0 && pthread_join(sleeper, &result) == 0);
  REQUIRE(result == PTHREAD_CANCELED && is_cleaned_up);

  sigaction(SIGALRM, &(struct sigaction){.sa_handler = sleep_in_handler}, NULL);
  ualarm(2000, 2000);
  struct timespec rest = {0};
  REQUIRE(nanosleep(&(struct timespec){.tv_sec = 100}, &rest) == -1 && errno == EINTR &&
          rest.tv_sec > 0);
  REQUIRE(clock_nanosleep(CLOCK_MONOTONIC, 0, &rest, NULL) == EINTR && sleep(100) > 0);
  ualarm(0, 0);
  REQUIRE(epoll_wait(-1, &(struct epoll_event){0}, 1, 1) == -1 && errno == EBADF);
  REQUIRE(poll(NULL, 0, 0) == 0 && errno == EBADF);
}

static void cancels_a_waiter(void) {
  const pthread_t waiter = spawn(wait_for_ever, NULL);
  void* result = NULL;
  REQUIRE(pthread_cancel(waiter) == 0 && pthread_join(waiter, &result) == 0);
  REQUIRE(result == PTHREAD_CANCELED && pthread_mutex_trylock(&mutex) == 0);
}

static int return_seven(void* unused) { return unused == NULL ? 7 : 0; }

static void uses_c11_threads(void) {
  thrd_t thread;
  int result = 0;
  REQUIRE(thrd_create(&thread, return_seven, NULL) == thrd_success);
  REQUIRE(thrd_join(thread, &result) == thrd_success && result == 7);
}

static void keeps_errno(void) {
  errno = EDOM;
  become_threaded();
  pthread_mutex_lock(&mutex), pthread_mutex_unlock(&mutex);
  REQUIRE(errno == EDOM && dlerror() == NULL);
}

static void limits_its_file_sizes(void) {
  become_threaded();
  setrlimit(RLIMIT_FSIZE, &(struct rlimit){100, 100});
}

static void loads_a_plug_in_with_its_own_new(void) {
  become_threaded();
  void* plug_in = dlopen(getenv("PLUG_IN"), RTLD_NOW);
  REQUIRE(plug_in != NULL);
  int (*run)(void) = NULL;
  *(void**)&run = dlsym(plug_in, "run_plug_in");
  REQUIRE(run() == 1 && dlclose(plug_in) == 0);
}

static void run_once(void) {}

static void* meet(void* barrier) { return pthread_barrier_wait(barrier), NULL; }

static void makes_every_call(void) {
  pthread_barrier_t barrier;
  pthread_barrier_init(&barrier, NULL, 2);
  const pthread_t other = spawn(meet, &barrier);
  meet(&barrier);
  pthread_join(other, NULL);
  static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
  pthread_rwlock_rdlock(&rwlock), pthread_rwlock_unlock(&rwlock);
  pthread_mutex_lock(&mutex);
  pthread_cond_signal(&condition);
  pthread_cond_timedwait(&condition, &mutex, &(struct timespec){0, 0});
  pthread_mutex_unlock(&mutex);
  sem_t semaphore;
  sem_init(&semaphore, 0, 0), sem_post(&semaphore), sem_wait(&semaphore);
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, run_once);
  void* volatile block = malloc(77);
  free(block);
}

static void* poll_input(void* unused) {
  REQUIRE(poll(&(struct pollfd){STDIN_FILENO, POLLIN, 0}, 1, -1) == 1);
  return unused;
}

static void* wait_for_lock(void* unused) {
  return pthread_mutex_lock(&mutex), pthread_mutex_unlock(&mutex), unused;
}

// Until its input ends. One thread waits for a lock all that time, which is no deadlock.
static void serves(void) {
  pthread_mutex_lock(&mutex);
  const pthread_t blocked = spawn(wait_for_lock, NULL);
  const pthread_t poller = spawn(poll_input, NULL);
  dprintf(STDOUT_FILENO, "ready\n");
  pthread_join(poller, NULL);
  pthread_mutex_unlock(&mutex);
  pthread_join(blocked, NULL);
}

int main(int count, char** arguments) {
  const struct named_case cases[] = {CASE(stays_single_threaded),
                                     CASE(keeps_its_descriptors),
                                     CASE(sees_default_dispositions),
                                     CASE(waits_for_a_blocked_fault_signal),
                                     CASE(survives_its_own_faults_and_aborts),
                                     CASE(forks_from_a_thread),
                                     CASE(lets_main_exit_first),
                                     CASE(unshares_after_its_threads_end),
                                     CASE(unshares_by_syscall),
                                     CASE(cancels_a_waiter),
                                     CASE(has_its_sleeps_cut_short),
                                     CASE(uses_c11_threads),
                                     CASE(keeps_errno),
                                     CASE(limits_its_file_sizes),
                                     CASE(loads_a_plug_in_with_its_own_new),
                                     CASE(makes_every_call),
                                     CASE(serves),
                                     {NULL, NULL}};
  return run_named_case(cases, count, arguments);
}
