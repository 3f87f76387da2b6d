// Tasks for a peer go through a queue, and each holds a reference to its peer. The task for a ping
// takes none, so its peer can be freed while another worker runs it.
// kind: race
#include <assert.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>

#include "bench/services/load.h"

enum { PEERS = 8 };

struct peer {
  unsigned long serial;
  atomic_int references;
};

struct task {
  struct task* next;
  struct peer* peer;
  unsigned long serial;
  void (*run)(const struct task*, const struct request*);
};

static pthread_mutex_t peers_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t queue_lock = PTHREAD_MUTEX_INITIALIZER;
static struct peer* peers[PEERS];
static unsigned long last_serial;
static struct task *queue, **queue_end = &queue;

static void release(struct peer* peer) {
  if (peer && atomic_fetch_sub(&peer->references, 1) == 1) free(peer);  // @b
}

static struct peer* acquire(unsigned key, int reconnect) {
  pthread_mutex_lock(&peers_lock);
  struct peer* peer = peers[key % PEERS];
  if (!peer || reconnect) {
    release(peer);  // @b
    peers[key % PEERS] = peer = malloc(sizeof *peer);
    peer->serial = ++last_serial;
    atomic_init(&peer->references, 1);
  }
  atomic_fetch_add(&peer->references, 1);
  pthread_mutex_unlock(&peers_lock);
  return peer;
}

static void post(struct peer* peer, void (*run)(const struct task*, const struct request*)) {
  struct task* task = malloc(sizeof *task);
  *task = (struct task){NULL, peer, peer->serial, run};
  pthread_mutex_lock(&queue_lock);
  *queue_end = task;
  queue_end = &task->next;
  pthread_mutex_unlock(&queue_lock);
}

static void run_tasks(const struct request* request) {
  pthread_mutex_lock(&queue_lock);
  struct task* task = queue;
  queue = NULL;
  queue_end = &queue;
  pthread_mutex_unlock(&queue_lock);
  for (struct task* next; task; task = next) {
    next = task->next;
    task->run(task, request);
    free(task);
  }
}

static void send_data(const struct task* task, const struct request* request) {
  reply_number(request, task->peer->serial);
  release(task->peer);  // @b
}

static void send_ping(const struct task* task, const struct request* request) {
  reply(request, "PING ", 5);
  assert(task->peer->serial == task->serial);  // @a
  reply_number(request, task->serial);
}

static void on_data(const struct request* request) {
  run_tasks(request);
  post(acquire(request->key, request->value % 4 == 0), send_data);
}

static void on_keep_alive(const struct request* request) {
  run_tasks(request);
  struct peer* peer = acquire(request->key, 0);
  post(peer, send_ping);  // @a
  reply(request, "OK\n", 3);
  release(peer);  // @b
}

int main(void) { return serve(on_data, on_keep_alive, 30); }
