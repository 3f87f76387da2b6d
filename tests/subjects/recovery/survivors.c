// Failures that a rollback must survive.

#include <dlfcn.h>
#include <malloc.h>
#include <semaphore.h>
#include <signal.h>
#include <stdarg.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/time.h>

#include "include/ptmon.h"
#include "tests/subjects/recovery/late_write.h"

struct config {
  long limit;
  const char* name;
};
static struct config defaults = {40, "defaults"};
struct config* config;
const char* label;
long shards;
double ratio;
long (*handler)(long);
pthread_mutex_t config_lock = PTHREAD_MUTEX_INITIALIZER;
pthread_rwlock_t table_lock = PTHREAD_RWLOCK_INITIALIZER;
static int file = -1;
static const long* mapping;
static void* plug_in;
long uses;
FILE* stream;
pthread_mutex_t* late_mutex;
pthread_rwlock_t* late_rwlock;

// Optimized code would call strtol instead.
int parse_number(const char* text) __asm__("atoi");

OPAQUE long twice(long value) { return 2 * value; }

static void write_late(void) {
  ratio = 0.5;  // first, since whoever finds the config reads it
  pthread_rwlock_wrlock(&table_lock);
  pthread_mutex_lock(&config_lock);
  config = &defaults;  // the late write
  pthread_mutex_unlock(&config_lock);
  pthread_rwlock_unlock(&table_lock);
  label = "label";
  shards = 4;
  handler = twice;
  stream = stdout;
  late_mutex = &config_lock;
  late_rwlock = &table_lock;
  if (file >= 0 && ftruncate(file, 4096) != 0) abort();
  if (plug_in != NULL) *(long**)dlsym(plug_in, "plug_in_limit") = &defaults.limit;
}

static long null_pointer(void) { return config->limit; }  // the early read
// Only a copy that outlives the call shows that the call itself went nowhere.
static long null_function(void) {
  long (*const chosen)(long) = handler;
  return chosen(chosen(21)) + 1;
}
static long null_string(void) { return (long)strlen(label) + 1; }
static long null_string_to_print(void) { return puts(label) > 0; }
static long null_string_to_copy(void) { return strdup(label)[0]; }
static long null_string_to_parse(void) { return parse_number(label) + 1; }
static long null_stream(void) { return fputs(defaults.name, stream) > 0; }
static long null_mutex(void) { return pthread_mutex_lock(late_mutex) + 1; }
static long null_rwlock(void) { return pthread_rwlock_rdlock(late_rwlock) + 1; }
static long division(void) { return 100 / shards; }

// Here and below, the first call shows even to the audit that no scratch register holds a value.
static long assertion(void) {
  sched_yield();
  assert(shards > 0);
  return 100 / shards;
}

// Only the code of the callers shows here that they expect no register to be kept.
static long assertion_at_once(void) {
  assert(shards > 0);
  return shards;
}

static long wrong_output(void) {
  sched_yield();
  const long seen = shards;
  PTMON_CHECK(seen > 0);
  return seen;
}

OPAQUE static double scaled(double value, const struct config* chosen) {
  return value * ratio * (double)chosen->limit;
}
static long vector_arguments(void) { return (long)scaled(3.0 * (double)twice(2), config); }

OPAQUE static long third(const struct config* chosen) { return chosen->limit; }
OPAQUE static long second(const struct config* chosen) { return third(chosen) + 1; }
OPAQUE static long first(const struct config* chosen) { return second(chosen) + 1; }
static long three_callers_up(void) { return first(config) + 1; }

OPAQUE static struct config* current_config(void) {
  pthread_mutex_lock(&config_lock);
  struct config* current = config;
  pthread_mutex_unlock(&config_lock);
  return current;
}
static long locking_getter(void) { return current_config()->limit; }

// The writer needs both locks, so it can come only if the rollback releases them.
static long under_two_locks(void) {
  pthread_rwlock_rdlock(&table_lock);
  pthread_mutex_lock(&config_lock);
  const long limit = config->limit;
  pthread_mutex_unlock(&config_lock);
  pthread_rwlock_unlock(&table_lock);
  return limit;
}

// The result counts the large blocks that are left.
static long after_allocation(void) {
  volatile long* block = malloc(64 << 20);
  block[0] = 1;
  block[1] = *(volatile long*)&(*(struct config* volatile*)&config)->limit;
  return (long)mallinfo2().hblks + block[1];
}

static long in_a_switch(void) {
  switch (twice(3) + uses) {
    case 0: return twice(1) + 1;
    case 1: return puts("one") + 2;
    case 2: return shards * 3;
    case 4: return twice(shards) + 4;
    case 6: return config->limit + 5;
    case 7: return puts("seven") + 6;
    default: return 0;
  }
}

static void map_empty_file(void) {
  file = memfd_create("late", 0);
  mapping = mmap(NULL, 4096, PROT_READ, MAP_SHARED, file, 0);
}
static long short_file(void) { return mapping[uses] + 7; }

static void load_plug_in(void) { plug_in = dlopen(getenv("PLUG_IN"), RTLD_LAZY); }
static long in_a_plug_in(void) { return ((long (*)(void))dlsym(plug_in, "read_limit"))() + 1; }

// Exported, so that both symbol tables list it.
OPAQUE __attribute__((noreturn, visibility("default"))) void own_assert_failed(const char* text,
                                                                               ...) {
  va_list more;
  va_start(more, text);
  fprintf(stderr, "own assertion: %s, line %d\n", text, va_arg(more, int));
  va_end(more);
  exit(3);
}
OPAQUE void own_require(int holds) {
  if (!holds) own_assert_failed("required", 1);
}
static long own_assertion(void) {
  sched_yield();
  if (shards == 0) own_assert_failed("shards", 2);
  return shards;
}

static void report_crash(int number) {
  if (write(STDOUT_FILENO, "crash report\n", 13) > 0) signal(number, SIG_DFL);
}
static void install_crash_reporter(void) { signal(SIGSEGV, report_crash); }
static long with_crash_reporter(void) { return config->limit; }

// The handler's calls must not be taken for the thread's progress.
static sem_t ticks;
static void tick(int number) { sem_post(&ticks), (void)number; }
static void start_ticking(void) {
  sem_init(&ticks, 0, 0);
  signal(SIGALRM, tick);
  setitimer(ITIMER_REAL, &(struct itimerval){{0, 3000}, {0, 3000}}, NULL);
  sigset_t alarm;
  sigemptyset(&alarm);
  sigaddset(&alarm, SIGALRM);
  pthread_sigmask(SIG_BLOCK, &alarm, NULL);
}
static long under_a_timer(void) {
  sigset_t none;
  sigemptyset(&none);
  pthread_sigmask(SIG_SETMASK, &none, NULL);
  return config->limit;
}

// Just large enough for the kernel's frame and a small handler, above a guard page.
static long on_a_small_signal_stack(void) {
  char* pages = mmap(NULL, 1 << 16, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  mprotect(pages, 4096, PROT_NONE);
  const size_t frame = getauxval(AT_MINSIGSTKSZ);
  sigaltstack(&(stack_t){pages + 4096, 0, (frame != 0 ? frame : 4096) + 1024}, NULL);
  return config->limit;
}

// Optimized, the assertion's arguments overwrite the only copy of the pointer.
OPAQUE static long limit_behind(struct config* const* place) {
  assert(*place != NULL);  // needs a checkpoint
  return (*place)->limit;
}
static long overwritten_input(void) {
  struct config* const* place = &config + __atomic_fetch_add(&uses, 0, __ATOMIC_SEQ_CST);
  __atomic_thread_fence(__ATOMIC_SEQ_CST);
  *(volatile long*)&uses = 0;
  return limit_behind(place);
}

int main(int count, char** arguments) {
  (void)count;
  static const struct late_case cases[] = {
      USE(null_pointer),
      USE(null_function),
      USE(null_string),
      USE(null_string_to_print),
      USE(null_string_to_copy),
      USE(null_string_to_parse),
      USE(null_stream),
      USE(null_mutex),
      USE(null_rwlock),
      USE(division),
      USE(assertion),
      USE(assertion_at_once),
      USE(wrong_output),
      USE(vector_arguments),
      USE(three_callers_up),
      USE(locking_getter),
      USE(under_two_locks),
      USE(after_allocation),
      USE(in_a_switch),
      PREPARED_USE(short_file, map_empty_file),
      PREPARED_USE(in_a_plug_in, load_plug_in),
      USE(own_assertion),
      PREPARED_USE(with_crash_reporter, install_crash_reporter),
      USE(overwritten_input),
      PREPARED_USE(under_a_timer, start_ticking),
      USE(on_a_small_signal_stack),
      {NULL, NULL, NULL}};
  return run_late_case(cases, write_late, arguments);
}
