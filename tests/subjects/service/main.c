// service ORDER SCENARIO: a server with one bug amid much innocent traffic. The head of sessions.c
// lists the scenarios and their orders.
#include <stdint.h>
#include <string.h>
#include <unistd.h>

#include "tests/subjects/schedule.h"
#include "tests/subjects/service/handlers.h"
#include "tests/subjects/service/pool.h"

enum { kBurst = 8, kPauseMicroseconds = 250 };

struct scenario {
  const char* name;
  enum opcode opcode;
  struct mailbox* rival;  // null if the worker fails alone
  enum duty duty;
};

static const struct scenario scenarios[] = {
    {"cleared", kGreet, &reaper_mail, kExpire},
    {"late", kSendSecret, &handshake_mail, kNegotiate},
    {"freed", kStream, &reaper_mail, kEvict},
    {"plain", kSayGoodbye, NULL, kSweep},
};

static const struct scenario* find_scenario(const char* name) {
  for (size_t i = 0; i < sizeof scenarios / sizeof scenarios[0]; ++i) {
    if (strcmp(scenarios[i].name, name) == 0) return &scenarios[i];
  }
  return NULL;
}

// The same sequence in every run.
static int draw(int limit) {
  static uint64_t state;
  state = state * 6364136223846793005U + 1442695040888963407U;
  return (int)(state >> 33) % limit;
}

// Half of the traffic goes to the few handlers that write the racing fields or free a session.
static struct request routine_request(void) {
  const int end = draw(2) == 0 ? kFirstStamped : kOpcodes;
  const int opcode = kFirstRoutine + draw(end - kFirstRoutine);
  const int session = draw(kSessions);
  return (struct request){opcode, session, draw(1000)};
}

static void play(const struct scenario* scenario) {
  if (scenario->duty == kNegotiate) reconnect(kVictim);
  log_in(find_session(kVictim), 0);
  submit((struct request){scenario->opcode, kVictim, 100});
  if (scenario->rival != NULL) post_duty(scenario->rival, scenario->duty);

  // The traffic goes on, but spares the victim. It is paced, as a network would pace it.
  while (parts_played() < (scenario->rival != NULL ? 2 : 1)) {
    for (int i = 0; i < kBurst; ++i) {
      const struct request request = routine_request();
      if (request.session != kVictim) submit(request);
    }
    usleep(kPauseMicroseconds);
  }
}

int main(int count, char** arguments) {
  const struct scenario* scenario = count == 3 ? find_scenario(arguments[2]) : NULL;
  if (scenario == NULL) return 98;
  read_schedule(arguments);
  open_sessions();
  start_pool();
  const pthread_t reaper = spawn(run_reaper, NULL);
  const pthread_t handshaker = spawn(run_handshakes, NULL);

  for (int i = 0; i < kWorkers * kWarmUp; ++i) submit(routine_request());
  await_warm_up();
  play(scenario);

  post_duty(&reaper_mail, kStop);
  post_duty(&handshake_mail, kStop);
  pthread_join(reaper, NULL);
  pthread_join(handshaker, NULL);
  stop_pool();
  close_sessions();
  return 0;
}
