// The sessions of a small server, with all of its bugs. Run it as `service ORDER SCENARIO`.
//
//   Scenario  Fails  Passes  Bug
//   cleared   cwu    cuw     The reaper clears a user between a worker's check and its use
//   late      hak    hka     A worker asserts on a cipher that is yet to be negotiated
//   freed     gfs    gsf     The reaper frees a session that a worker still streams to
//   plain     p      never   A worker uses the user that it has itself logged out
//
// The other stores to `user` and `cipher`, and the other frees, are innocent. The two racing stores
// also run on other sessions, where they do no harm.
#include "tests/subjects/service/sessions.h"

#include <assert.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

#include "tests/subjects/schedule.h"

enum { kUsers = 4, kCiphers = 2, kGuest = -1, kTurnMicroseconds = 500 };

static const struct protocol protocols[] = {{512}, {1400}};
static const struct user users[kUsers] = {{"ada", 10}, {"bo", 20}, {"cy", 30}, {"di", 40}};
static const struct cipher ciphers[kCiphers] = {{16}, {64}};

static pthread_mutex_t table_lock = PTHREAD_MUTEX_INITIALIZER;
static struct session* table[kSessions];
static atomic_int parts;
static atomic_long bytes_sent;

struct mailbox reaper_mail = {PTHREAD_MUTEX_INITIALIZER, kSweep};
struct mailbox handshake_mail = {PTHREAD_MUTEX_INITIALIZER, kSweep};

int parts_played(void) { return parts; }

NOINLINE static struct session* open_session(int id) {
  struct session* session = malloc(sizeof *session);
  if (session == NULL) exit(99);
  session->protocol = &protocols[id & 1];
  session->id = id;
  pthread_mutex_init(&session->lock, NULL);
  session->user = NULL;
  session->cipher = NULL;
  for (int i = 0; i < kCounters; ++i) session->counters[i] = 0;
  return session;
}

NOINLINE static struct session* replace_session(int id, struct session* next) {
  pthread_mutex_lock(&table_lock);
  struct session* previous = table[id];
  table[id] = next;
  pthread_mutex_unlock(&table_lock);
  return previous;
}

NOINLINE struct session* find_session(int id) {
  pthread_mutex_lock(&table_lock);
  struct session* session = table[id];
  pthread_mutex_unlock(&table_lock);
  return session;
}

void open_sessions(void) {
  for (int id = 0; id < kSessions; ++id) replace_session(id, open_session(id));
}

void close_sessions(void) {
  for (int id = 0; id < kSessions; ++id) free(replace_session(id, NULL));
}

void reconnect(int id) { free(replace_session(id, open_session(id))); }

NOINLINE void log_in(struct session* session, long argument) {
  pthread_mutex_lock(&session->lock);
  session->user = &users[argument % kUsers];
  pthread_mutex_unlock(&session->lock);
}

NOINLINE void log_out(struct session* session, long argument) {
  pthread_mutex_lock(&session->lock);
  session->user = NULL;
  session->counters[0] = argument;
  pthread_mutex_unlock(&session->lock);
}

NOINLINE static void settle_account(struct session* session) {
  if (session->user != NULL) session->counters[1] -= session->user->quota;
  if (session->cipher != NULL) session->counters[2] += session->cipher->block_size;
}

void switch_user(struct session* session, long argument) {
  pthread_mutex_lock(&session->lock);
  session->user = NULL;
  settle_account(session);
  session->user = &users[(argument + 1) % kUsers];
  pthread_mutex_unlock(&session->lock);
}

void ban_user(struct session* session, long argument) {
  pthread_mutex_lock(&session->lock);
  if (session->user == &users[argument % kUsers]) session->user = NULL;
  pthread_mutex_unlock(&session->lock);
}

void resume_cipher(struct session* session, long argument) {
  pthread_mutex_lock(&session->lock);
  session->cipher = &ciphers[argument % kCiphers];
  pthread_mutex_unlock(&session->lock);
}

void drop_cipher(struct session* session, long argument) {
  pthread_mutex_lock(&session->lock);
  session->cipher = NULL;
  session->counters[3] = argument;
  pthread_mutex_unlock(&session->lock);
}

void rotate_cipher(struct session* session, long argument) {
  pthread_mutex_lock(&session->lock);
  session->cipher = NULL;
  settle_account(session);
  session->cipher = &ciphers[(argument + 1) % kCiphers];
  pthread_mutex_unlock(&session->lock);
}

void forbid_cipher(struct session* session, long argument) {
  pthread_mutex_lock(&session->lock);
  if (session->cipher == &ciphers[argument % kCiphers]) session->cipher = NULL;
  pthread_mutex_unlock(&session->lock);
}

void probe_health(struct session* session, long argument) {
  struct session* probe = open_session(kGuest);
  resume_cipher(probe, argument);
  free(probe);
  bytes_sent += session->protocol->frame_size;
}

void preview_as_guest(struct session* session, long argument) {
  struct session* guest = open_session(kGuest);
  log_in(guest, argument + session->id);
  bytes_sent += guest->protocol->frame_size;
  log_out(guest, argument);
  free(guest);
}

NOINLINE static int is_logged_in(struct session* session) {
  pthread_mutex_lock(&session->lock);
  const int has_user = session->user != NULL;
  pthread_mutex_unlock(&session->lock);
  return has_user;
}

NOINLINE static void charge_greeting(struct session* session, long length) {
  pthread_mutex_lock(&session->lock);
  session->counters[4] += session->user->quota - length;  // racy: cleared
  pthread_mutex_unlock(&session->lock);
}

void greet(struct session* session, long argument) {
  int has_user = 0;
  STEP('c', has_user = is_logged_in(session));
  if (has_user) STEP('u', charge_greeting(session, argument));
  ++parts;
}

NOINLINE static void encrypt_reply(struct session* session, long length) {
  pthread_mutex_lock(&session->lock);
  assert(session->cipher != NULL);  // racy: late
  session->counters[5] += length / session->cipher->block_size;
  pthread_mutex_unlock(&session->lock);
}

void send_secret(struct session* session, long argument) {
  STEP('a', encrypt_reply(session, argument));
  ++parts;
}

NOINLINE static void begin_stream(struct session* session, long frames) {
  pthread_mutex_lock(&session->lock);
  session->counters[6] += frames;
  pthread_mutex_unlock(&session->lock);
}

void stream(struct session* session, long argument) {
  STEP('g', begin_stream(session, argument));
  STEP('s', bytes_sent += argument * session->protocol->frame_size);  // racy: freed
  ++parts;
}

NOINLINE static void refund_quota(struct session* session) {
  pthread_mutex_lock(&session->lock);
  session->counters[7] += session->user->quota;
  pthread_mutex_unlock(&session->lock);
}

void say_goodbye(struct session* session, long argument) {
  log_out(session, argument);
  STEP('p', refund_quota(session));
  ++parts;
}

void post_duty(struct mailbox* mailbox, enum duty duty) {
  pthread_mutex_lock(&mailbox->lock);
  mailbox->duty = duty;
  pthread_mutex_unlock(&mailbox->lock);
}

NOINLINE static enum duty await_turn(struct mailbox* mailbox) {
  usleep(kTurnMicroseconds);
  pthread_mutex_lock(&mailbox->lock);
  const enum duty duty = mailbox->duty;
  mailbox->duty = kSweep;
  pthread_mutex_unlock(&mailbox->lock);
  return duty;
}

// Skips the victim, so that only the steps decide its fate.
NOINLINE static struct session* next_in_sweep(int* cursor) {
  do {
    *cursor = (*cursor + 1) % kSessions;
  } while (*cursor == kVictim);
  return find_session(*cursor);
}

NOINLINE static void expire_login(struct session* session) {
  pthread_mutex_lock(&session->lock);
  session->user = NULL;  // racy: cleared
  pthread_mutex_unlock(&session->lock);
}

NOINLINE static void evict(int id) {
  struct session* session = replace_session(id, NULL);
  pthread_mutex_destroy(&session->lock);
  free(session);  // racy: freed
  ++parts;
}

void* run_reaper(void* unused) {
  int cursor = 0;
  for (enum duty duty = kSweep; duty != kStop; duty = await_turn(&reaper_mail)) {
    if (duty == kExpire) {
      STEP('w', expire_login(find_session(kVictim)));
      ++parts;
    } else if (duty == kEvict) {
      STEP('f', evict(kVictim));
    }
    expire_login(next_in_sweep(&cursor));
  }
  return unused;
}

NOINLINE static void negotiate(struct session* session) {
  pthread_mutex_lock(&session->lock);
  session->cipher = &ciphers[session->id % kCiphers];  // racy: late
  pthread_mutex_unlock(&session->lock);
}

void* run_handshakes(void* unused) {
  int cursor = kSessions / 2;
  for (enum duty duty = kSweep; duty != kStop; duty = await_turn(&handshake_mail)) {
    if (duty == kNegotiate) {
      struct session* session = NULL;
      STEP('h', session = find_session(kVictim));
      STEP('k', negotiate(session));
      ++parts;
    }
    negotiate(next_in_sweep(&cursor));
  }
  return unused;
}
