// A service with many items, which does what each letter of its input says and echoes the letter.
// Two workers take turns, so the order is always the same.
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>

#include "tests/subjects/schedule.h"

struct item {
  pthread_mutex_t lock;
  long stock;
  long sold;
};

enum { kItems = 4096 };
struct item* items[kItems];

struct worker {
  sem_t go;
  sem_t done;
  int command;
} workers[2];

NOINLINE void restock(struct item* item) {
  pthread_mutex_lock(&item->lock);
  item->stock += 2;  // racy
  item->sold = 0;
  pthread_mutex_unlock(&item->lock);
}

NOINLINE void sell(struct item* item) {
  item->stock -= 1;  // racy
  pthread_mutex_lock(&item->lock);
  item->sold += 1;
  pthread_mutex_unlock(&item->lock);
}

static void* work(void* argument) {
  for (struct worker* self = argument; sem_wait(&self->go) == 0; sem_post(&self->done)) {
    if (self->command == 'r') restock(items[7]);
    if (self->command == 's') sell(items[7]);
    for (int round = 0; self->command == 'h' && round < 100 * kItems; ++round)
      restock(items[round % kItems]);
  }
  return NULL;
}

int main(void) {
  for (int i = 0; i < kItems; ++i) items[i] = calloc(1, sizeof(struct item));
  for (int i = 0; i < 2; ++i) {
    sem_init(&workers[i].go, 0, 0);
    sem_init(&workers[i].done, 0, 0);
    spawn(work, &workers[i]);
  }
  for (int command = 0; (command = getchar()) != EOF; fflush(stdout)) {
    struct worker* worker = &workers[command == 's'];
    worker->command = command;
    sem_post(&worker->go);
    sem_wait(&worker->done);
    putchar(command);
  }
  return 0;
}
