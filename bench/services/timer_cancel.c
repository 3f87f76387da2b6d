// Sessions have idle timers in sorted lists. A hang-up cancels its timer without the list's lock.
// kind: race
#include <assert.h>
#include <pthread.h>

#include "bench/services/load.h"

enum { QUEUES = 2, SESSIONS = 96, MOST_ARMED = 32 };

struct timer {
  struct timer *previous, *next;
  void (*on_expiry)(struct timer*);
};

struct timer_queue {
  pthread_mutex_t lock;
  struct timer head;
  int armed;
};

struct session {
  struct timer idle;
  struct timer_queue* queue;
};

static struct timer_queue queues[QUEUES];
static struct session sessions[SESSIONS];
static unsigned long expiries, hang_ups;

static void lock_queue(struct timer_queue* queue) { pthread_mutex_lock(&queue->lock); }
static void unlock_queue(struct timer_queue* queue) { pthread_mutex_unlock(&queue->lock); }
static void count_expiry(struct timer* timer) { expiries += timer->next == NULL; }

// The caller must hold the queue's lock.
static void cancel_timer(struct timer_queue* queue, struct timer* timer) {
  if (!timer->next) return;
  assert(timer->previous->next == timer && timer->next->previous == timer);
  timer->previous->next = timer->next;
  timer->next->previous = timer->previous;
  timer->previous = timer->next = NULL;
  queue->armed--;
}

static void restart_timer(struct timer_queue* queue, struct timer* timer) {
  lock_queue(queue);
  cancel_timer(queue, timer);
  timer->previous = queue->head.previous;
  timer->next = &queue->head;
  timer->previous->next = timer;
  queue->head.previous = timer;
  if (++queue->armed > MOST_ARMED && queue->head.next != timer) {
    struct timer* oldest = queue->head.next;
    cancel_timer(queue, oldest);
    oldest->on_expiry(oldest);
  }
  unlock_queue(queue);
}

static void end_session(struct session* session) {
  cancel_timer(session->queue, &session->idle);  // @a
  hang_ups++;
}

static void on_message(const struct request* request) {
  struct session* session = &sessions[request->key % SESSIONS];
  restart_timer(session->queue, &session->idle);
  reply(request, request->body, request->length);
}

static void on_hang_up(const struct request* request) {
  end_session(&sessions[request->key % SESSIONS]);  // @a
  reply_number(request, hang_ups + expiries);
}

int main(void) {
  for (int i = 0; i < QUEUES; i++) {
    pthread_mutex_init(&queues[i].lock, NULL);
    queues[i].head.previous = queues[i].head.next = &queues[i].head;
  }
  for (int i = 0; i < SESSIONS; i++) {
    sessions[i] = (struct session){{.on_expiry = count_expiry}, &queues[i % QUEUES]};
  }
  return serve(on_message, on_hang_up, 50);
}
