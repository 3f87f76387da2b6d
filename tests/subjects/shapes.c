// One race of each shape that a first failure must name. Run it as `shapes ORDER SHAPE`.
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "tests/subjects/schedule.h"

struct peer {
  long id;
  const char* name;
  char headers[200];
  void (*on_done)(struct peer*);
  atomic_int owners;
  char* buffer;
};

struct peer* peers;
size_t peer_size = sizeof(struct peer);
const char* motto;
long total;

static void count_done(struct peer* peer) { total += peer->id; }

static void* measure_name(void* argument) {
  struct peer* peer = argument;
  STEP('r', total = (long)strlen(peer->name));  // racy: in-libc ended-writer
  return NULL;
}

static void in_libc(void) {
  pthread_t thread = spawn(measure_name, &peers[2]);
  peers[1].name = NULL;
  STEP('w', peers[2].name = NULL);  // racy: in-libc
  pthread_join(thread, NULL);
}

static void* forget_name(void* argument) {
  struct peer* peer = argument;
  peer->name = NULL;  // racy: ended-writer
  return NULL;
}

static void ended_writer(void) {
  pthread_t thread = spawn(measure_name, &peers[2]);
  STEP('w', pthread_join(spawn(forget_name, &peers[2]), NULL));
  pthread_join(thread, NULL);
}

static void* complete(void* argument) {
  struct peer* peer = argument;
  STEP('r', peer->on_done(peer));  // racy: null-call
  return NULL;
}

static void null_call(void) {
  pthread_t thread = spawn(complete, &peers[2]);
  STEP('w', memset(&peers[2], 0, peer_size));  // racy: null-call
  pthread_join(thread, NULL);
}

static void* measure_reused(void* argument) {
  struct peer* peer = argument;
  STEP('r', total = (unsigned char)peer->name[0]);  // racy: reused
  return NULL;
}

static void reused(void) {
  struct peer* peer = malloc(sizeof *peer);
  peer->name = "peer";
  pthread_t thread = spawn(measure_reused, peer);
  begin_step('w');
  free(peer);  // racy: reused
  peers = malloc(sizeof *peers);
  peers->name = NULL;
  end_step('w');
  pthread_join(thread, NULL);
}

static void* quote(void* unused) {
  STEP('r', total = (unsigned char)motto[0]);  // racy: unborn-writer tie
  return unused;
}

static void* load_motto(void* unused) {
  motto = "onward";  // racy: unborn-writer
  return unused;
}

static void unborn_writer(void) {
  pthread_t reader = spawn(quote, NULL);
  STEP('w', pthread_join(spawn(load_motto, NULL), NULL));
  pthread_join(reader, NULL);
}

NOINLINE static void destroy(struct peer* peer) { free(peer->buffer); }

static void* release_slowly(void* argument) {
  struct peer* peer = argument;
  STEP('c', --peer->owners);
  STEP('r', if (peer->owners == 0) destroy(peer));  // racy: in-free
  return NULL;
}

static void in_free(void) {
  peers[2].owners = 2;
  peers[2].buffer = malloc(5000);
  peers[3].buffer = malloc(5000);
  pthread_t thread = spawn(release_slowly, &peers[2]);
  STEP('w', if (--peers[2].owners == 0) destroy(&peers[2]));  // racy: in-free
  pthread_join(thread, NULL);
}

NOINLINE static void clear_for_reload(void) { motto = NULL; }  // racy: tie

NOINLINE static void clear_for_shutdown(void) {
  motto = NULL;  // racy: tie
  ++peers[0].owners;
}

// No recorded call shows which of the two ran.
static void tie(void) {
  motto = "onward";
  pthread_t reader = spawn(quote, NULL);
  STEP('w', getpid() % 2 == 0 ? clear_for_reload() : clear_for_shutdown());
  pthread_join(reader, NULL);
}

int main(int count, char** arguments) {
  static const struct {
    const char* name;
    void (*run)(void);
  } shapes[] = {{"in-libc", in_libc},
                {"ended-writer", ended_writer},
                {"null-call", null_call},
                {"unborn-writer", unborn_writer},
                {"in-free", in_free},
                {"reused", reused},
                {"tie", tie}};
  read_schedule(arguments);
  peers = calloc(8, sizeof *peers);
  for (long i = 0; i < 8; ++i)
    peers[i] = (struct peer){.id = i, .name = "peer", .on_done = count_done};
  for (size_t i = 0; count == 3 && i < sizeof shapes / sizeof shapes[0]; ++i) {
    if (strcmp(arguments[2], shapes[i].name) == 0) return shapes[i].run(), 0;
  }
  return 98;
}
