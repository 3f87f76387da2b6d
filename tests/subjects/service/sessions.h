#pragma once

#include <pthread.h>

enum {
  kSessions = 320,
  kVictim = 137,  // the session that a scenario is about
  kCounters = 8,
};

struct protocol {
  long frame_size;
};

struct user {
  const char* name;
  long quota;
};

struct cipher {
  long block_size;
};

struct session {
  const struct protocol* protocol;  // never changes; first, where free overwrites it
  int id;
  pthread_mutex_t lock;         // guards what follows
  const struct user* user;      // null unless logged in
  const struct cipher* cipher;  // null until negotiated
  long counters[kCounters];
};

enum duty { kSweep, kExpire, kEvict, kNegotiate, kStop };

// What a background thread does on its next turn.
struct mailbox {
  pthread_mutex_t lock;
  enum duty duty;
};

extern struct mailbox reaper_mail;
extern struct mailbox handshake_mail;

void post_duty(struct mailbox* mailbox, enum duty duty);
void* run_reaper(void* unused);
void* run_handshakes(void* unused);

// How many threads have played their part in the scenario.
int parts_played(void);

void open_sessions(void);
void close_sessions(void);
struct session* find_session(int id);

// No other thread may be using the session.
void reconnect(int id);

// Requests that are safe in any order.
void log_in(struct session* session, long argument);
void log_out(struct session* session, long argument);
void switch_user(struct session* session, long argument);
void ban_user(struct session* session, long argument);
void resume_cipher(struct session* session, long argument);
void drop_cipher(struct session* session, long argument);
void rotate_cipher(struct session* session, long argument);
void forbid_cipher(struct session* session, long argument);
void probe_health(struct session* session, long argument);
void preview_as_guest(struct session* session, long argument);

// Requests that are not.
void greet(struct session* session, long argument);
void send_secret(struct session* session, long argument);
void stream(struct session* session, long argument);
void say_goodbye(struct session* session, long argument);
