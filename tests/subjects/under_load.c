// Failures after which every ring has gone round, so that no record shows the racing access. Run it
// as `under_load ORDER BUG`.
#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "tests/subjects/schedule.h"

struct account {
  pthread_mutex_t lock;
  const char* owner;
  long holds;
};

struct account account = {PTHREAD_MUTEX_INITIALIZER, "first", 0};
static pthread_key_t key;
const char* volatile no_owner;
long factor = 1;
long total;

static NOINLINE void scale_holds(struct account* it) {
  pthread_mutex_lock(&it->lock);
  it->holds *= factor;
  pthread_mutex_unlock(&it->lock);
}

static NOINLINE void rename_account(struct account* it, const char* owner) {
  pthread_mutex_lock(&it->lock);
  it->owner = owner;
  pthread_mutex_unlock(&it->lock);
}

static NOINLINE void serve_requests(void) {
  for (int i = 0; i < 3000; ++i) {
    scale_holds(&account);
    rename_account(&account, "second");
  }
}

static NOINLINE void audit(struct account* it) {
  pthread_mutex_lock(&it->lock);
  assert(it->holds >= 0);  // racy: no-lock
  pthread_mutex_unlock(&it->lock);
}

static NOINLINE void drop_hold(struct account* it) {
  if (pthread_getspecific(key) == NULL) --it->holds;  // racy: no-lock
}

static NOINLINE void print_owner(struct account* it) {
  pthread_mutex_lock(&it->lock);
  total += (long)strlen(it->owner);
  pthread_mutex_unlock(&it->lock);
}

static void* maintain(void* bug) {
  for (int round = 0;; ++round) {
    if (round == 0) STEP('w', bug != NULL ? drop_hold(&account) : scale_holds(&account));
    serve_requests();
    if (round == 0) STEP('b', (void)0);
  }
  return NULL;
}

static void* answer(void* bug) {
  static struct account orphan = {PTHREAD_MUTEX_INITIALIZER, NULL, 0};
  STEP('r', serve_requests());
  audit(&account);
  orphan.owner = no_owner;
  print_owner(bug != NULL ? &account : &orphan);
  return NULL;
}

int main(int count, char** arguments) {
  if (count != 3) return 98;
  read_schedule(arguments);
  pthread_key_create(&key, NULL);
  void* bug = strcmp(arguments[2], "no-lock") == 0 ? &account : NULL;
  spawn(maintain, bug);
  pthread_join(spawn(answer, bug), NULL);
  return 0;
}
