// Workers share a few scratch buffers. The path for exports waits for one with `if` instead of
// `while`, and another worker takes the buffer before the waiter has the lock again.
// kind: race
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "bench/services/load.h"

struct buffer {
  struct buffer* next;
  char data[128];
};

static struct {
  pthread_mutex_t lock;
  pthread_cond_t returned;
  struct buffer* spare;
} pool = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, NULL};

static unsigned long exports;

static struct buffer* take(void) {
  pthread_mutex_lock(&pool.lock);  // @b
  while (!pool.spare) pthread_cond_wait(&pool.returned, &pool.lock);
  struct buffer* buffer = pool.spare;
  pool.spare = buffer->next;  // @b
  pthread_mutex_unlock(&pool.lock);
  return buffer;
}

static struct buffer* take_for_export(void) {
  pthread_mutex_lock(&pool.lock);
  if (!pool.spare) pthread_cond_wait(&pool.returned, &pool.lock);  // @a
  struct buffer* buffer = pool.spare;                              // @a
  struct buffer* rest = buffer->next;                              // @a
  pool.spare = rest;                                               // @b
  exports++;
  pthread_mutex_unlock(&pool.lock);
  return buffer;
}

static void give_back(struct buffer* buffer) {
  pthread_mutex_lock(&pool.lock);
  buffer->next = pool.spare;
  pool.spare = buffer;
  pthread_cond_signal(&pool.returned);
  pthread_mutex_unlock(&pool.lock);
}

static void on_convert(const struct request* request) {
  struct buffer* buffer = take();  // @b
  for (size_t i = 0; i < request->length; i++) buffer->data[i] = (char)(request->body[i] ^ ' ');
  reply(request, buffer->data, request->length);
  give_back(buffer);
}

static void on_export(const struct request* request) {
  struct buffer* buffer = take_for_export();  // @a
  memcpy(buffer->data, request->body, request->length);
  reply_number(request, checksum(buffer->data, request->length) + exports);
  give_back(buffer);
}

int main(void) {
  for (int i = 0; i < 2; i++) give_back(calloc(1, sizeof(struct buffer)));
  return serve(on_convert, on_export, 20);
}
