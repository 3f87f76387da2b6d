#pragma once

#include "tests/subjects/service/sessions.h"

// Indexes into `handlers`.
enum opcode {
  kGreet,
  kSendSecret,
  kStream,
  kSayGoodbye,
  kBanUser,       // never requested
  kForbidCipher,  // never requested
  kFirstRoutine,  // the routine traffic is all from here on
  kFirstStamped = kFirstRoutine + 8,
  kOpcodes = kFirstStamped + 5 * 64,
};

typedef void handler(struct session* session, long argument);

extern handler* const handlers[];
