// The two examples of the paper on execution suppression, in the order of its Figures 5 and 7.
// "Line N" is the paper's. The sleeps are exact under the lab's scheduler.
#include <assert.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define KEPT __attribute__((noipa))

struct item {
  int data;
};

enum { kStep = 1000, kItems = kStep + 2, kCorrect = 1, kIncorrect = 1000 };

static struct item** items;
static volatile int x = 1;
static volatile int y;
static volatile int z;
static volatile int sink;
static int has_wrong_constant;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

// Only the first thread to come is meant to step on. If both do, x leaves the array.
KEPT static int foo(int value) { return value == 1 ? kStep : 0; }
KEPT static int foo2(int value) { return value; }

// Sleeps until so many milliseconds after the start, given that `now` have passed.
static int wait_until(int now, int then) {
  usleep(1000 * (then - now));
  return then;
}

static void* run(void* argument) {
  const int is_first = argument == NULL;
  int now = wait_until(0, is_first ? 10 : 20);
  if (has_wrong_constant) {
    z = kIncorrect;  // line -1
    x = 2 * z;       // line 0
  }
  const int a = foo(x);  // line 1
  now = wait_until(now, is_first ? 40 : 30);
  x = x + a;  // line 2
  wait_until(now, is_first ? 50 : 60);
  pthread_mutex_lock(&lock);
  y = foo2(x);            // line 3
  sink = items[y]->data;  // line 4
  pthread_mutex_unlock(&lock);
  if (is_first) usleep(50000);
  sink = items[x]->data;                         // line 5
  assert(!has_wrong_constant || z == kCorrect);  // line 6
  return NULL;
}

int main(int count, char** arguments) {
  has_wrong_constant = count > 1 && strcmp(arguments[1], "6") == 0;
  static struct item item;
  items = malloc(kItems * sizeof(struct item*));
  for (int index = 0; index < kItems; ++index) items[index] = &item;
  pthread_t threads[2];
  pthread_create(&threads[0], NULL, run, NULL);
  pthread_create(&threads[1], NULL, run, &threads);
  for (int i = 0; i < 2; ++i) pthread_join(threads[i], NULL);
  return 0;
}
