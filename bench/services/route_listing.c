// A router's table has one lock. The command that lists routes reads them without it, and a route
// is withdrawn between the check of its next hop and the use.
// kind: race
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

#include "bench/services/load.h"

enum { ROUTES = 256, HOPS = 12, PAGE = 4 };

struct hop {
  unsigned address, mtu;
  unsigned long packets;
};

struct route {
  unsigned prefix;
  struct hop* hop;
};

static pthread_mutex_t table_lock = PTHREAD_MUTEX_INITIALIZER;
static struct route* routes;
static struct hop* hops[HOPS];
static unsigned long unreachable;

static void with_route(const struct request* request,
                       void (*action)(struct route*, const struct request*)) {
  pthread_mutex_lock(&table_lock);
  action(&routes[request->key % ROUTES], request);
  pthread_mutex_unlock(&table_lock);
}

static void forward(struct route* route, const struct request* request) {
  if (route->hop && request->length <= route->hop->mtu) {
    route->hop->packets++;
  } else {
    unreachable++;
  }
}

static void announce(struct route* route, const struct request* request) {
  route->hop = hops[request->value % HOPS];
}

static void withdraw(struct route* route, const struct request* request) {
  (void)request;
  route->hop = NULL;  // @b
}

static void on_packet(const struct request* request) {
  unsigned type = request->value % 16;
  with_route(request, type == 0 ? withdraw : type < 4 ? announce : forward);
  reply_number(request, unreachable);
}

static void show_route(const struct request* request, const struct route* route) {
  char text[48];
  if (!route->hop) return;  // @a
  int size = snprintf(text, sizeof text, "10.%u.0.0/16 via ", route->prefix);
  reply(request, text, (size_t)size);
  reply_number(request, route->hop->address);  // @a
}

static void on_list(const struct request* request) {
  for (unsigned i = 0; i < PAGE; i++) {
    show_route(request, &routes[(request->key + i) % ROUTES]);  // @a
  }
}

int main(void) {
  routes = calloc(ROUTES, sizeof *routes);
  for (unsigned i = 0; i < HOPS; i++) {
    hops[i] = malloc(sizeof(struct hop));
    *hops[i] = (struct hop){.address = 0x0a000001 + i, .mtu = 72};
  }
  for (unsigned i = 0; i < ROUTES; i++) routes[i] = (struct route){i, hops[i % HOPS]};
  return serve(on_packet, on_list, 50);
}
