#pragma once

#include <stdexcept>

namespace ptmon {

// The offline tools' one error type. Its text is for the user: the cause, then the next step.
// Code that runs inside the host never throws it.
class Error : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

}  // namespace ptmon
