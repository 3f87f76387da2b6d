// Leases come and go under their shard's lock. Renewal looks one up and uses it in one critical
// section, but never checks that it was found. It fails with one thread too.
// kind: none
#include <pthread.h>
#include <stdlib.h>

#include "bench/services/load.h"

enum { SHARDS = 16, CLIENTS = 256 };

struct lease {
  struct lease* next;
  unsigned client;
  unsigned long expiry;
};

static struct shard {
  pthread_mutex_t lock;
  struct lease* leases;
} shards[SHARDS];

static unsigned long now;

static struct shard* lock_shard(unsigned client) {
  struct shard* shard = &shards[client % SHARDS];
  pthread_mutex_lock(&shard->lock);
  return shard;
}

static struct lease** find(struct shard* shard, unsigned client) {
  struct lease** link = &shard->leases;
  while (*link && (*link)->client != client) link = &(*link)->next;
  return link;
}

static void on_discover(const struct request* request) {
  unsigned client = request->key % CLIENTS;
  struct shard* shard = lock_shard(client);
  struct lease** link = find(shard, client);
  struct lease* lease = *link;
  if (!lease) {
    *link = lease = malloc(sizeof *lease);
    *lease = (struct lease){NULL, client, now + 1000};
  } else if (request->value % 16 == 0) {
    *link = lease->next;
    free(lease);
  }
  pthread_mutex_unlock(&shard->lock);
  reply_number(request, ++now);
}

static void on_renew(const struct request* request) {
  unsigned client = request->key % CLIENTS;
  struct shard* shard = lock_shard(client);
  struct lease* lease = *find(shard, client);
  unsigned long expiry = lease->expiry += 1000;
  pthread_mutex_unlock(&shard->lock);
  reply_number(request, expiry);
}

int main(void) {
  for (int i = 0; i < SHARDS; i++) pthread_mutex_init(&shards[i].lock, NULL);
  return serve(on_discover, on_renew, 1000);
}
