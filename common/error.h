#pragma once

#include <stdexcept>
#include <string>

namespace ptmon {

// The offline tools' one error type. Its text is for the user: the cause, then the next step.
// Code that runs inside the host never throws it.
class Error : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

// A fault in ptmon itself. It ends the work on one dump, and the other dumps are still examined.
class InternalError : public Error {
 public:
  using Error::Error;
};

// States an invariant of the offline code, and checks it in every kind of build. `invariant` says
// what should hold, as in "events are sorted by time". Input is never checked this way: a damaged
// dump is no fault of ours, and gets an Error that says what to do about it.
inline void ensure(bool holds, const char* invariant, const char* function = __builtin_FUNCTION()) {
  if (holds) return;
  throw InternalError(std::string("internal error in ") + function + ": expected that " +
                      invariant + ". Please report this, with the dump and its binaries");
}

}  // namespace ptmon
