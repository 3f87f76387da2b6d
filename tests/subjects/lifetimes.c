// Busy programs that use an object before or after its time. In `lifetimes abrhwu count`, a release
// without the lock undoes another thread's hold, and frees the entry. In `lifetimes abpuf
// unfinished`, a request is used between being published and being filled in.
#include <stdlib.h>
#include <string.h>

#include "tests/subjects/schedule.h"

struct entry {
  const long* value;
  long references;
};

struct request {
  long id;
  const long* limit;
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
struct entry* cached;
struct request* pending;
long setting = 1;
long total;

static NOINLINE struct entry* hold(void) {
  pthread_mutex_lock(&lock);
  struct entry* entry = cached;
  ++entry->references;  // racy: count
  pthread_mutex_unlock(&lock);
  return entry;
}

static NOINLINE void put_back(struct entry* entry) {
  pthread_mutex_lock(&lock);
  entry->references -= setting;
  pthread_mutex_unlock(&lock);
}

// It stands for a thread switch in the middle of an update.
static NOINLINE long after_a_pause(long value) {
  end_step('r');
  begin_step('w');
  return value;
}

static NOINLINE void release(struct entry* entry) {
  entry->references = after_a_pause(entry->references) - 1;  // racy: count
  if (entry->references == 0) free(entry);
}

static NOINLINE void serve_requests(void) {
  for (int i = 0; i < 3000; ++i) put_back(hold());
}

static NOINLINE void submit(void) {
  struct request* request = calloc(1, sizeof *request);
  pthread_mutex_lock(&lock);
  pending = request;
  pthread_mutex_unlock(&lock);
  end_step('p');
  begin_step('f');
  pthread_mutex_lock(&lock);
  ++total;
  pthread_mutex_unlock(&lock);
  request->limit = &setting;  // racy: unfinished
}

static NOINLINE void complete(void) {
  pthread_mutex_lock(&lock);
  const struct request* request = pending;
  pthread_mutex_unlock(&lock);
  total += *request->limit;  // racy: unfinished
}

static void* produce(void* counts) {
  STEP('a', serve_requests());
  if (counts != NULL) {
    begin_step('r');
    release(cached);
    end_step('w');
  } else {
    begin_step('p');
    submit();
  }
  return NULL;
}

int main(int count, char** arguments) {
  if (count != 3) return 98;
  read_schedule(arguments);
  cached = malloc(sizeof *cached);
  *cached = (struct entry){&setting, 1};
  const int counts = strcmp(arguments[2], "count") == 0;
  spawn(produce, counts ? &total : NULL);
  STEP('b', serve_requests());
  const struct entry* held = NULL;
  if (counts) STEP('h', held = hold());
  begin_step('u');
  if (!counts) complete();
  if (counts) total += *held->value;
  return 0;
}
