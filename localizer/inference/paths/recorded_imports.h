// Which routines leave a record when they are called, from their rows in the table of library
// calls.
#pragma once

#include <cstdint>
#include <string_view>

#include "common/binary/library_calls.h"

namespace ptmon::inference::paths {

// A set of these.
using CallKinds = uint8_t;
enum CallKind : CallKinds {
  kLocking = 1,
  kAllocating = 2,
  kFreeing = 4,  // unless the pointer is null
  kSleeping = 8,
  kThreading = 16,  // creating, joining, waiting for and waking threads
  kEveryKind = 31,
};

// The empty set for a routine that may leave no record, as a failed attempt at a lock does.
inline CallKinds kind_of(std::string_view import) {
  const x86::LibraryCall& call = x86::library_call(import);
  if (!call.has(x86::LibraryCall::kRecorded)) return 0;
  if (call.lock != x86::LockEffect::kNone) return kLocking;
  if (call.effect == x86::CallEffect::kAllocates) return kAllocating;
  if (call.effect == x86::CallEffect::kFrees) return kFreeing;
  return call.has(x86::LibraryCall::kSleeps) ? kSleeping : kThreading;
}

inline bool starts_thread(std::string_view import) {
  return x86::library_call(import).has(x86::LibraryCall::kStartsThread);
}
inline bool joins_thread(std::string_view import) {
  return x86::library_call(import).has(x86::LibraryCall::kJoinsThread);
}
inline bool awaits_thread(std::string_view import) {
  return x86::library_call(import).has(x86::LibraryCall::kAwaitsThread);
}
inline bool may_call_back(std::string_view import) {
  return x86::library_call(import).has(x86::LibraryCall::kCallsBack);
}

}  // namespace ptmon::inference::paths
