// Busy programs in which every access to a field holds its lock, and which fail all the same. Run
// it as `sections abcwuz BUG`: after the load, one thread checks (c), the other writes (w), and the
// first uses (u) what it had checked.
#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "tests/subjects/schedule.h"

struct entry {
  long key;
  long hits;
};

struct table {
  pthread_mutex_t lock;
  struct entry* entry;
  long spare;
};

struct table table = {PTHREAD_MUTEX_INITIALIZER, NULL, 1};
static const char* bug;
long key = 7;

static NOINLINE void replace_entry(struct table* it) {
  struct entry* fresh = calloc(1, sizeof *fresh);
  fresh->key = key;
  pthread_mutex_lock(&it->lock);
  struct entry* old = it->entry;
  it->entry = fresh;
  free(old);  // racy: after-unlock
  pthread_mutex_unlock(&it->lock);
}

static NOINLINE void add_spare(struct table* it, long amount) {
  pthread_mutex_lock(&it->lock);
  it->spare += amount;  // racy: split
  pthread_mutex_unlock(&it->lock);
}

static NOINLINE void serve_requests(void) {
  for (int i = 0; i < 3000; ++i) {
    add_spare(&table, key - 7);
    replace_entry(&table);
  }
}

static NOINLINE void look_up(struct table* it) {
  begin_step('c');
  pthread_mutex_lock(&it->lock);
  const struct entry* found = it->entry;
  pthread_mutex_unlock(&it->lock);
  end_step('c');
  begin_step('u');
  assert(found->key == 7);  // racy: after-unlock
}

static NOINLINE void take_spare(struct table* it) {
  begin_step('c');
  pthread_mutex_lock(&it->lock);
  const long seen = it->spare;  // racy: split
  pthread_mutex_unlock(&it->lock);
  end_step('c');
  if (seen <= 0) return;
  begin_step('u');
  pthread_mutex_lock(&it->lock);
  assert(it->spare > 0);  // racy: split
  --it->spare;
  pthread_mutex_unlock(&it->lock);
}

static void* maintain(void* unused) {
  STEP('b', serve_requests());
  STEP('w', add_spare(&table, 6 - key), replace_entry(&table));
  begin_step('z');
  return unused;
}

static void* answer(void* unused) {
  STEP('a', serve_requests());
  if (strcmp(bug, "split") == 0) take_spare(&table);
  if (strcmp(bug, "after-unlock") == 0) look_up(&table);
  return unused;
}

int main(int count, char** arguments) {
  if (count != 3) return 98;
  read_schedule(arguments);
  bug = arguments[2];
  spawn(maintain, NULL);
  pthread_join(spawn(answer, NULL), NULL);
  return 0;
}
