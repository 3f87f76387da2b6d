// Processes and resources.
#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/hw_breakpoint.h>
#include <linux/perf_event.h>
#include <linux/seccomp.h>
#include <signal.h>
#include <spawn.h>
#include <stddef.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/subjects/hazards/hazards.h"

static void expect_only_child(pid_t child, int exit_status) {
  int status = -1;
  REQUIRE(wait(&status) == child && WIFEXITED(status) && WEXITSTATUS(status) == exit_status);
  REQUIRE(wait(NULL) == -1 && errno == ECHILD);
}

static void* churn(void* is_done) {
  pthread_mutex_t own = PTHREAD_MUTEX_INITIALIZER;
  while (!*(volatile int*)is_done) {
    pthread_mutex_lock(&own);
    void* volatile block = malloc(40);
    free(block);
    pthread_mutex_unlock(&own);
  }
  return NULL;
}

static void forks_while_others_work(void) {
  int is_done = 0;
  const pthread_t worker = spawn(churn, &is_done);
  for (int i = 0; i < 20; ++i) {
    const pid_t child = fork();
    if (child == 0) touch_watched(), _exit(0);
    expect_only_child(child, 0);
  }
  *(volatile int*)&is_done = 1;
  pthread_join(worker, NULL);
}

// The hook takes an ordinary mutex itself, and must leave this kind to libc.
static void shares_a_mutex_with_its_child(void) {
  struct {
    pthread_mutex_t mutex;
    long count;
  }* shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  pthread_mutexattr_t attributes;
  pthread_mutexattr_init(&attributes);
  pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
  pthread_mutexattr_settype(&attributes, PTHREAD_MUTEX_ERRORCHECK);
  pthread_mutex_init(&shared->mutex, &attributes);
  // This one runs no atfork handler.
  const pid_t child = _Fork();
  for (int i = 0; i < 100000; ++i) {
    REQUIRE(pthread_mutex_lock(&shared->mutex) == 0);
    ++shared->count;
    REQUIRE(pthread_mutex_unlock(&shared->mutex) == 0);
  }
  if (child == 0) _exit(0);
  expect_only_child(child, 0);
  REQUIRE(shared->count == 200000);
}

static void uses_vfork(void) {
  volatile long canary = 42;
  const pid_t child = vfork();
  if (child == 0) execl("/no/such/program", "", NULL), _exit(127);
  expect_only_child(child, 127);
  pid_t spawned = 0;
  REQUIRE(posix_spawnp(&spawned, "true", NULL, NULL, (char*[]){"true", NULL}, environ) == 0);
  expect_only_child(spawned, 0);
  REQUIRE(canary == 42);
  touch_watched();
}

static void replaces_itself(void) {
  execve("/proc/self/exe", (char*[]){"hazards", "finds_no_event", NULL}, (char*[]){NULL});
  REQUIRE(0);
}

// A debug register that is still taken would be missing here.
static void takes_every_debug_register(void) {
  static long words[4];
  for (int i = 0; i < 4; ++i) {
    struct perf_event_attr attributes = {.type = PERF_TYPE_BREAKPOINT,
                                         .size = sizeof attributes,
                                         .bp_type = HW_BREAKPOINT_W,
                                         .bp_addr = (unsigned long)&words[i],
                                         .bp_len = sizeof *words,
                                         .exclude_kernel = 1};
    // The kernel may close the helper's descriptors a moment after the exec.
    for (int tries = 0;
         syscall(SYS_perf_event_open, &attributes, 0, -1, -1, 0) < 0 && errno == ENOSPC; ++tries) {
      REQUIRE(tries < 1000);
      usleep(5000);
    }
  }
}

static void finds_no_event(void) {
  char line[512];
  FILE* maps = fopen("/proc/self/maps", "r");
  while (fgets(line, sizeof line, maps) != NULL) REQUIRE(strstr(line, "perf_event") == NULL);
  fclose(maps);
  for (int descriptor = 0; descriptor < 1024; ++descriptor) {
    char path[32];
    snprintf(path, sizeof path, "/proc/self/fd/%d", descriptor);
    REQUIRE(readlink(path, line, sizeof line) < 0 || strncmp(line, "anon_inode:", 11) != 0);
  }
  takes_every_debug_register();
}

static void closes_every_descriptor(void) {
  closefrom(3);
  // Whoever still used an old number would now write into these.
  int ends[16][2];
  for (int i = 0; i < 16; ++i) REQUIRE(pipe2(ends[i], O_NONBLOCK) == 0);
  for (int i = 0; i < 5; ++i) touch_watched(), usleep(20000);
  for (int i = 0; i < 16; ++i) REQUIRE(read(ends[i][0], &(char){0}, 1) == -1 && errno == EAGAIN);
}

static void runs_out_of_descriptors(void) {
  closefrom(3);
  setrlimit(RLIMIT_NOFILE, &(struct rlimit){32, 32});
  int opened = 0;
  while (open("/dev/null", O_RDONLY) >= 0) ++opened;
  REQUIRE(opened == 32 - 3);
  for (int i = 0; i < 5; ++i) touch_watched(), usleep(20000);
}

static volatile sig_atomic_t children_ended;
static void count_child(int signal) { children_ended += signal == SIGCHLD; }

// On every thread, so on the helper too, and after that has opened its events.
static void forbids_perf_events_later(void) {
  struct sock_filter steps[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_perf_event_open, 0, 1),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
  };
  signal(SIGCHLD, count_child);
  REQUIRE(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
  REQUIRE(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC,
                  &(struct sock_fprog){sizeof steps / sizeof *steps, steps}) == 0);
  for (int i = 0; i < 5; ++i) {
    touch_watched();
    REQUIRE(waitpid(-1, NULL, WNOHANG) == -1 && errno == ECHILD && children_ended == 0);
    usleep(20000);
  }
}

// It cannot return, since exit() would look at the headers too.
static void hides_its_program_headers(void) {
  REQUIRE(mprotect((void*)(getauxval(AT_PHDR) & ~4095UL), 4096, PROT_NONE) == 0);
  _exit(0);
}

const struct named_case process_cases[] = {
    CASE(forks_while_others_work),   CASE(uses_vfork),
    CASE(hides_its_program_headers), CASE(shares_a_mutex_with_its_child),
    CASE(replaces_itself),           CASE(finds_no_event),
    CASE(closes_every_descriptor),   CASE(runs_out_of_descriptors),
    CASE(forbids_perf_events_later), {NULL, NULL}};
