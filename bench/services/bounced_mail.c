// Mail waits in locked spools, and whoever takes a letter out owns it. The transport for bounces
// frees the text on its error path, and then its caller does. One thread does both.
// kind: none
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "bench/services/load.h"

enum { SPOOLS = 32 };

struct letter {
  char* text;
  int (*transport)(struct letter*, const struct request*);
};

static struct spool {
  pthread_mutex_t lock;
  struct letter* waiting;
} spools[SPOOLS];

static unsigned long delivered, failed;

static int send_by_relay(struct letter* letter, const struct request* request) {
  reply(request, letter->text, strlen(letter->text));
  return 0;
}

static int send_bounce(struct letter* letter, const struct request* request) {
  if (strlen(letter->text) > 72) {
    free(letter->text);
    return -1;
  }
  return send_by_relay(letter, request);
}

static struct letter* swap_letter(struct spool* spool, struct letter* letter) {
  pthread_mutex_lock(&spool->lock);
  struct letter* previous = spool->waiting;
  spool->waiting = letter;
  pthread_mutex_unlock(&spool->lock);
  return previous;
}

static void submit(const struct request* request, int is_bounce) {
  struct letter* letter = malloc(sizeof *letter);
  *letter = (struct letter){strdup(request->body), is_bounce ? send_bounce : send_by_relay};
  struct letter* due = swap_letter(&spools[request->key % SPOOLS], letter);
  if (!due) return;
  reply_number(request, due->transport(due, request) == 0 ? ++delivered : ++failed);
  free(due->text);
  free(due);
}

static void on_mail(const struct request* request) { submit(request, 0); }
static void on_bounce(const struct request* request) { submit(request, 1); }

int main(void) {
  for (int i = 0; i < SPOOLS; i++) pthread_mutex_init(&spools[i].lock, NULL);
  return serve(on_mail, on_bounce, 500);
}
