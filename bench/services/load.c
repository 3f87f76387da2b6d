#include "bench/services/load.h"

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { WORKERS = 4, CONNECTIONS = 128, TICK_MS = 100, WARM_UP_TICKS = 5, TICKS = 45 };

struct connection {
  pthread_mutex_t lock;
  size_t used;
  char output[512];
};

static struct connection connections[CONNECTIONS];
static request_handler *common_handler, *rare_handler;

// The main thread changes these while the workers read them.
static volatile int stopping;
static volatile unsigned rare_period;
static volatile size_t longest_reply = 128;

// The workers count without a lock, so these figures are a little low.
static struct { unsigned long requests, bytes_sent; } statistics;

unsigned checksum(const void* data, size_t size) {
  unsigned sum = 2166136261U;
  for (size_t i = 0; i < size; i++) sum = (sum ^ ((const unsigned char*)data)[i]) * 16777619U;
  return sum;
}

void reply(const struct request* request, const void* data, size_t size) {
  struct connection* connection = request->connection;
  size_t limit = longest_reply;
  if (size > limit) size = limit;
  pthread_mutex_lock(&connection->lock);
  if (connection->used + size > sizeof connection->output) connection->used = 0;
  memcpy(connection->output + connection->used, data, size);
  connection->used += size;
  pthread_mutex_unlock(&connection->lock);
  statistics.bytes_sent += size;
}

void reply_number(const struct request* request, unsigned long number) {
  char text[24];
  reply(request, text, (size_t)snprintf(text, sizeof text, "%lu\n", number));
}

static unsigned draw(unsigned short seed[3]) { return (unsigned)nrand48(seed); }

static struct request* receive(unsigned short seed[3]) {
  struct request* request = malloc(sizeof *request);
  request->key = draw(seed) >> 4;
  request->value = draw(seed) >> 4;
  request->connection = &connections[draw(seed) % CONNECTIONS];
  request->length = 16 + draw(seed) % 64;
  request->body = malloc(request->length + 1);
  for (size_t i = 0; i < request->length; i++) {
    request->body[i] = (char)('a' + (request->value + i * 7) % 26);
  }
  request->body[request->length] = 0;
  return request;
}

static void* work(void* argument) {
  unsigned short number = (unsigned short)(size_t)argument;
  unsigned short seed[3] = {number, (unsigned short)getpid(), (unsigned short)(number * 7919)};
  char name[16];
  snprintf(name, sizeof name, "worker-%hu", number);
  pthread_setname_np(pthread_self(), name);
  while (!stopping) {
    struct request* request = receive(seed);
    unsigned period = rare_period;
    request_handler* handler = period && draw(seed) % period == 0 ? rare_handler : common_handler;
    handler(request);
    statistics.requests++;
    free(request->body);
    free(request);
  }
  return NULL;
}

int serve(request_handler* common, request_handler* rare, unsigned rare_one_in) {
  pthread_t workers[WORKERS];
  alarm(30);
  common_handler = common;
  rare_handler = rare;
  for (size_t i = 0; i < CONNECTIONS; i++) pthread_mutex_init(&connections[i].lock, NULL);
  for (size_t i = 0; i < WORKERS; i++) {
    // A service that cannot start has not failed in the way that the benchmark waits for.
    if (pthread_create(&workers[i], NULL, work, (void*)(i + 1)) != 0) _exit(2);
  }
  for (unsigned tick = 1; tick <= TICKS; tick++) {
    usleep(TICK_MS * 1000);
    longest_reply = 128 + tick % 2 * 32;
    if (tick == WARM_UP_TICKS) rare_period = rare_one_in;
  }
  stopping = 1;
  for (size_t i = 0; i < WORKERS; i++) pthread_join(workers[i], NULL);
  printf("Answered %lu requests with %lu bytes.\n", statistics.requests, statistics.bytes_sent);
  return 0;
}
