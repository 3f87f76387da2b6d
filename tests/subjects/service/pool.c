#include "tests/subjects/service/pool.h"

#include "tests/subjects/schedule.h"
#include "tests/subjects/service/handlers.h"

enum { kCapacity = 256 };

static struct {
  pthread_mutex_t lock;
  pthread_cond_t has_work;
  pthread_cond_t has_room;
  struct request requests[kCapacity];
  long submitted;
  long taken;
  int is_closed;
} queue = {.lock = PTHREAD_MUTEX_INITIALIZER,
           .has_work = PTHREAD_COND_INITIALIZER,
           .has_room = PTHREAD_COND_INITIALIZER};

static pthread_t workers[kWorkers];
static pthread_barrier_t warmed_up;

void submit(struct request request) {
  pthread_mutex_lock(&queue.lock);
  while (queue.submitted - queue.taken == kCapacity)
    pthread_cond_wait(&queue.has_room, &queue.lock);
  queue.requests[queue.submitted++ % kCapacity] = request;
  pthread_cond_signal(&queue.has_work);
  pthread_mutex_unlock(&queue.lock);
}

NOINLINE static int take(struct request* request) {
  pthread_mutex_lock(&queue.lock);
  while (queue.taken == queue.submitted && !queue.is_closed)
    pthread_cond_wait(&queue.has_work, &queue.lock);
  const int has_request = queue.taken < queue.submitted;
  if (has_request) *request = queue.requests[queue.taken++ % kCapacity];
  if (queue.submitted - queue.taken == kCapacity / 2) pthread_cond_signal(&queue.has_room);
  pthread_mutex_unlock(&queue.lock);
  return has_request;
}

static void* work(void* unused) {
  struct request request;
  for (long served = 1; take(&request); ++served) {
    struct session* session = find_session(request.session);
    if (session != NULL) handlers[request.opcode](session, request.argument);
    // Every worker gets the same share, whatever the scheduler does.
    if (served == kWarmUp) await_warm_up();
  }
  return unused;
}

void await_warm_up(void) { pthread_barrier_wait(&warmed_up); }

void start_pool(void) {
  pthread_barrier_init(&warmed_up, NULL, kWorkers + 1);
  for (int i = 0; i < kWorkers; ++i) workers[i] = spawn(work, NULL);
}

void stop_pool(void) {
  pthread_mutex_lock(&queue.lock);
  queue.is_closed = 1;
  pthread_cond_broadcast(&queue.has_work);
  pthread_mutex_unlock(&queue.lock);
  for (int i = 0; i < kWorkers; ++i) pthread_join(workers[i], NULL);
}
