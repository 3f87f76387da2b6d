// A gate limits the bytes that are being processed. The path for a rejected upload gives its bytes
// back without the gate's lock. Updates get lost, until the gate stays full and all workers wait.
// kind: race
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "bench/services/load.h"

struct gate {
  pthread_mutex_t lock;
  pthread_cond_t has_room;
  size_t in_flight, limit;
  unsigned long admitted;
};

static struct gate gate = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, 0, 256, 0};
static unsigned long rejected;

static void enter(size_t bytes) {
  pthread_mutex_lock(&gate.lock);
  while (gate.in_flight >= gate.limit) pthread_cond_wait(&gate.has_room, &gate.lock);
  gate.in_flight += bytes;
  gate.admitted++;
  pthread_mutex_unlock(&gate.lock);
}

static void leave(size_t bytes) {
  pthread_mutex_lock(&gate.lock);
  gate.in_flight -= bytes;
  pthread_cond_broadcast(&gate.has_room);
  pthread_mutex_unlock(&gate.lock);
}

static unsigned store(const struct request* request) {
  char* copy = strdup(request->body);
  unsigned sum = checksum(copy, request->length);
  free(copy);
  return sum;
}

static void reject(const struct request* request) {
  size_t remaining = gate.in_flight - request->length;  // @a
  reply_number(request, remaining);  // The client backs off according to the load.
  gate.in_flight = remaining;        // @a
  pthread_cond_broadcast(&gate.has_room);
}

static void on_upload(const struct request* request) {
  enter(request->length);
  unsigned sum = store(request);
  leave(request->length);
  reply_number(request, sum);
}

static void on_signed_upload(const struct request* request) {
  enter(request->length);
  if (checksum(request->body, request->length) != request->value) {
    reject(request);  // @a
    rejected++;
    return;
  }
  reply_number(request, store(request) + rejected);
  leave(request->length);
}

int main(void) { return serve(on_upload, on_signed_upload, 40); }
