// The load that every service of this corpus runs under.
//
// Four workers answer requests without a pause. Each request is allocated, parsed and answered on a
// connection that has a lock. Like real servers, the harness also has races that do no harm: its
// statistics, its stop flag, and a setting that changes while the workers read it.
#pragma once

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

// A request is valid until its handler returns.
struct request {
  unsigned key;    // The key is random, and chooses the object that the request is about.
  unsigned value;  // The value is random too, and independent of the key.
  size_t length;   // The body has this many characters, from 16 to 79, and then a zero.
  char* body;
  struct connection* connection;
};

typedef void request_handler(const struct request* request);

// Calls `common` for every request during a warm-up of half a second. For four more seconds, about
// one request in `rare_one_in` goes to `rare` instead. Returns 0 once the workers have ended. If
// they hang, SIGALRM ends the process after 30 seconds.
int serve(request_handler* common, request_handler* rare, unsigned rare_one_in);

// These send an answer, and take the lock of the request's connection to do so.
void reply(const struct request* request, const void* data, size_t size);
void reply_number(const struct request* request, unsigned long number);

unsigned checksum(const void* data, size_t size);

#ifdef __cplusplus
}
#endif
