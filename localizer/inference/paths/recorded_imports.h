// Which routines leave a record when they are called, by their symbols.
#pragma once

#include <cstdint>
#include <string_view>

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

// None for a routine that may well leave no record, as a failed attempt at a lock does.
CallKinds kind_of(std::string_view import);

bool starts_thread(std::string_view import);
bool joins_thread(std::string_view import);
bool awaits_thread(std::string_view import);  // until another thread wakes it
bool may_call_back(std::string_view import);

}  // namespace ptmon::inference::paths
