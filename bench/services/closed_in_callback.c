// A command's callback closes the client, and the dispatcher goes on to use it. One thread does
// both, while it owns the client, though another thread allocated it.
// kind: none
#include <pthread.h>
#include <stdlib.h>

#include "bench/services/load.h"

enum { SLOTS = 64 };

struct client {
  unsigned long commands;
  const struct protocol* protocol;
  struct slot* slot;
};

struct protocol {
  void (*execute)(struct client*, const struct request*, int is_quit);
  void (*prompt)(const struct client*, const struct request*);
};

static struct slot {
  pthread_mutex_t lock;
  struct client* client;
} slots[SLOTS];

static unsigned long closed;

static void close_client(struct client* client) {
  client->slot->client = NULL;
  free(client);
  closed++;
}

static void execute(struct client* client, const struct request* request, int is_quit) {
  client->commands++;
  reply(request, request->body, request->length);
  if (is_quit) close_client(client);
}

static void text_prompt(const struct client* client, const struct request* request) {
  reply_number(request, client->commands + closed);
}

static void binary_prompt(const struct client* client, const struct request* request) {
  reply(request, &client->commands, sizeof client->commands);
}

static const struct protocol protocols[] = {{execute, text_prompt}, {execute, binary_prompt}};

static void dispatch(const struct request* request, int is_quit) {
  struct slot* slot = &slots[request->key % SLOTS];
  pthread_mutex_lock(&slot->lock);
  if (!slot->client) {
    slot->client = malloc(sizeof(struct client));
    *slot->client = (struct client){0, &protocols[request->value % 2], slot};
  }
  struct client* client = slot->client;
  client->protocol->execute(client, request, is_quit);
  client->protocol->prompt(client, request);
  if (client->commands == 50) close_client(client);
  pthread_mutex_unlock(&slot->lock);
}

static void on_command(const struct request* request) { dispatch(request, 0); }
static void on_quit(const struct request* request) { dispatch(request, 1); }

int main(void) {
  for (int i = 0; i < SLOTS; i++) pthread_mutex_init(&slots[i].lock, NULL);
  return serve(on_command, on_quit, 1000);
}
