// Habits of real libraries that look like a missing lock, beside a bug that needs no race. Run it
// as `library_habits wr HABIT`: both threads work on objects of their own, and then one fails.
#include <assert.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "tests/subjects/schedule.h"

static pthread_mutex_t database = PTHREAD_MUTEX_INITIALIZER;
static const char* habit;
long one = 1;
long served;
void* (*allocate)(size_t) = malloc;

static int is(const char* name) { return strcmp(habit, name) == 0; }

// A buffer is locked only if its owner has asked for that.
struct buffer {
  pthread_mutex_t* lock;
  long length;
};

#define LOCKED(buffer, ...)                                           \
  do {                                                                \
    if ((buffer)->lock != NULL) pthread_mutex_lock((buffer)->lock);   \
    __VA_ARGS__;                                                      \
    if ((buffer)->lock != NULL) pthread_mutex_unlock((buffer)->lock); \
  } while (0)

static NOINLINE void fill(struct buffer* buffer) { LOCKED(buffer, buffer->length += one); }
static NOINLINE void drain(struct buffer* buffer) { LOCKED(buffer, buffer->length -= one); }
static NOINLINE void clear(struct buffer* buffer) { buffer->length = one - 1; }
static NOINLINE void peek(struct buffer* buffer) { LOCKED(buffer, assert(buffer->length > 0)); }

// A cursor needs no lock, but one of its users holds one for other reasons.
struct cursor {
  long position;
};

static NOINLINE void compact(struct cursor* cursor) {
  pthread_mutex_lock(&database);
  cursor->position = one;
  pthread_mutex_unlock(&database);
}

static NOINLINE void fetch(const struct cursor* cursor) { assert(cursor->position > 1); }

// A gate is set up in memory from an allocator that the program may replace.
struct gate {
  pthread_mutex_t lock;
  long passes;
  long written;
};

static NOINLINE struct gate* make_gate(void) {
  struct gate* gate = allocate(sizeof *gate);
  pthread_mutex_init(&gate->lock, NULL);
  gate->passes = gate->written = one - 1;
  return gate;
}

static NOINLINE void reset_gate(struct gate* gate) {
  pthread_mutex_destroy(&gate->lock);
  gate->passes = one - 1;
  pthread_mutex_init(&gate->lock, NULL);
}

static NOINLINE void pass(struct gate* gate) {
  pthread_mutex_lock(&gate->lock);
  gate->passes += one + gate->written;
  pthread_mutex_unlock(&gate->lock);
}

static NOINLINE void inspect(struct gate* gate) {
  pthread_mutex_lock(&gate->lock);
  assert(gate->passes < 0);
  pthread_mutex_unlock(&gate->lock);
}

// Only a gate's own thread calls this, so it needs the lock only to write.
static NOINLINE void append(struct gate* gate, long limit) {
  const long written = gate->written;
  assert(written < limit);
  pthread_mutex_lock(&gate->lock);
  gate->written = written + one;
  pthread_mutex_unlock(&gate->lock);
}

static NOINLINE void count_request(void) {
  pthread_mutex_lock(&database);
  __atomic_fetch_add(&served, 1, __ATOMIC_RELAXED);
  pthread_mutex_unlock(&database);
}

static NOINLINE void damage_heap(void) {
  long* volatile blocks[] = {allocate(40), allocate(40)};
  free(blocks[0]);
  free(blocks[1]);
  // NOLINTNEXTLINE(clang-analyzer-unix.Malloc): this is the bug
  *(volatile long*)blocks[1] ^= 1;
  blocks[0] = allocate(40);
  blocks[1] = allocate(40);
}

struct session {
  struct buffer* buffer;
  struct cursor* cursor;
  struct gate* gate;
};

static NOINLINE void work(struct session* session) {
  free(session->gate);
  session->gate = make_gate();
  pass(session->gate);
  append(session->gate, 2);
  fill(session->buffer);
  drain(session->buffer);
  compact(session->cursor);
  count_request();
}

static NOINLINE struct session* start_session(void) {
  struct session* session = calloc(1, sizeof *session);
  session->buffer = calloc(1, sizeof *session->buffer);
  session->cursor = calloc(1, sizeof *session->cursor);
  for (int i = 0; i < 1000; ++i) work(session);
  return session;
}

static void* serve(void* unused) {
  begin_step('w');
  struct session* session = start_session();
  end_step('w');
  for (;; usleep(100)) {
    work(session);
    clear(session->buffer);
    if (is("tear-down")) reset_gate(session->gate);
  }
  return unused;
}

int main(int count, char** arguments) {
  if (count != 3) return 98;
  read_schedule(arguments);
  habit = arguments[2];
  spawn(serve, NULL);
  begin_step('r');
  const struct session* session = start_session();
  if (is("optional-lock")) peek(session->buffer);
  if (is("chance-lock")) fetch(session->cursor);
  if (is("own-allocator") || is("tear-down")) inspect(session->gate);
  if (is("single-writer")) append(session->gate, one);
  if (is("atomic-count")) assert(__atomic_load_n(&served, __ATOMIC_RELAXED) < 100);
  if (is("damaged-heap")) damage_heap();
  return 0;
}
