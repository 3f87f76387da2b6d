// Listing a lobby counts its players in one critical section, allocates, and copies that many in
// another. A player leaves in between.
// kind: race
#include <pthread.h>
#include <stdlib.h>

#include "bench/services/load.h"

enum { LOBBIES = 24, SEATS = 10 };

struct player {
  unsigned id, rating;
};

struct lobby {
  pthread_mutex_t lock;
  size_t count;
  struct player* players[SEATS];
};

static struct lobby* lobbies[LOBBIES];
static unsigned long arrivals;

static void join(struct lobby* lobby, const struct request* request) {
  struct player* player = malloc(sizeof *player);
  *player = (struct player){request->key, request->value % 3000};
  pthread_mutex_lock(&lobby->lock);
  if (lobby->count < SEATS) {
    lobby->players[lobby->count++] = player;
    player = NULL;
  }
  pthread_mutex_unlock(&lobby->lock);
  free(player);
  arrivals++;
}

static void leave(struct lobby* lobby, unsigned seat) {
  pthread_mutex_lock(&lobby->lock);  // @b
  if (lobby->count > 0) {
    struct player** place = &lobby->players[seat % lobby->count];
    free(*place);
    *place = lobby->players[--lobby->count];  // @b
    lobby->players[lobby->count] = NULL;      // @b
  }
  pthread_mutex_unlock(&lobby->lock);
}

static size_t count_players(struct lobby* lobby) {
  pthread_mutex_lock(&lobby->lock);
  size_t count = lobby->count;  // @a
  pthread_mutex_unlock(&lobby->lock);
  return count;
}

static void on_move(const struct request* request) {
  struct lobby* lobby = lobbies[request->key % LOBBIES];
  if (request->value % 2) {
    join(lobby, request);
  } else {
    leave(lobby, request->value / 2);  // @b
  }
  reply_number(request, count_players(lobby) + arrivals);
}

static void on_list(const struct request* request) {
  struct lobby* lobby = lobbies[request->key % LOBBIES];
  size_t count = count_players(lobby);  // @a
  unsigned* ratings = calloc(count + 1, sizeof *ratings);
  pthread_mutex_lock(&lobby->lock);                                           // @a
  for (size_t i = 0; i < count; i++) ratings[i] = lobby->players[i]->rating;  // @a
  pthread_mutex_unlock(&lobby->lock);
  reply(request, ratings, count * sizeof *ratings);
  free(ratings);
}

int main(void) {
  for (int i = 0; i < LOBBIES; i++) {
    lobbies[i] = calloc(1, sizeof(struct lobby));
    pthread_mutex_init(&lobbies[i]->lock, NULL);
  }
  return serve(on_move, on_list, 100);
}
