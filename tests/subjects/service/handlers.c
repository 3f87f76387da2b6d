// Five families of 64 request handlers. Each has its own constants, so that none are merged.
#include "tests/subjects/service/handlers.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define COUNT(n)                                                  \
  static void count_##n(struct session* session, long argument) { \
    pthread_mutex_lock(&session->lock);                           \
    session->counters[(n) % kCounters] += argument * (n);         \
    pthread_mutex_unlock(&session->lock);                         \
  }

#define BILL(n)                                                                      \
  static void bill_##n(struct session* session, long argument) {                     \
    pthread_mutex_lock(&session->lock);                                              \
    if (session->user != NULL && session->user->quota > argument % (n))              \
      session->counters[(n) % kCounters] += (long)strlen(session->user->name) + (n); \
    pthread_mutex_unlock(&session->lock);                                            \
  }

#define SEAL(n)                                                                   \
  static void seal_##n(struct session* session, long argument) {                  \
    pthread_mutex_lock(&session->lock);                                           \
    const long block = session->cipher != NULL ? session->cipher->block_size : 1; \
    session->counters[(n) % kCounters] += (argument + (n)) / block;               \
    pthread_mutex_unlock(&session->lock);                                         \
  }

#define REPORT(n)                                                                   \
  static void report_##n(struct session* session, long argument) {                  \
    char* text = malloc(32);                                                        \
    if (text == NULL) return;                                                       \
    pthread_mutex_lock(&session->lock);                                             \
    session->counters[(n) % kCounters] += snprintf(text, 32, #n ": %ld", argument); \
    pthread_mutex_unlock(&session->lock);                                           \
    free(text);                                                                     \
  }

#define VISIT(n)                                                  \
  static void visit_##n(struct session* session, long argument) { \
    log_in(session, argument + (n));                              \
    bill_##n(session, argument);                                  \
    if (argument % 3 == (n) % 3) log_out(session, (n));           \
  }

// clang-format off
#define EIGHT(each, n) \
  each(n##0) each(n##1) each(n##2) each(n##3) each(n##4) each(n##5) each(n##6) each(n##7)
#define SIXTY_FOUR(each) \
  EIGHT(each, 1) EIGHT(each, 2) EIGHT(each, 3) EIGHT(each, 4) \
  EIGHT(each, 5) EIGHT(each, 6) EIGHT(each, 7) EIGHT(each, 8)
// clang-format on

SIXTY_FOUR(COUNT)
SIXTY_FOUR(BILL)
SIXTY_FOUR(SEAL)
SIXTY_FOUR(REPORT)
SIXTY_FOUR(VISIT)

#define ENTRIES(n) count_##n, bill_##n, seal_##n, report_##n, visit_##n,

handler* const handlers[] = {[kGreet] = greet,
                             [kSendSecret] = send_secret,
                             [kStream] = stream,
                             [kSayGoodbye] = say_goodbye,
                             [kBanUser] = ban_user,
                             [kForbidCipher] = forbid_cipher,
                             [kFirstRoutine] = log_in,
                             log_out,
                             switch_user,
                             resume_cipher,
                             drop_cipher,
                             rotate_cipher,
                             probe_health,
                             preview_as_guest,
                             SIXTY_FOUR(ENTRIES)};

_Static_assert(sizeof handlers / sizeof handlers[0] == kOpcodes, "an opcode has no handler");
