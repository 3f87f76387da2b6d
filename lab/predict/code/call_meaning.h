// What a call to libc or the C++ runtime makes of its arguments, and whether it is a failure site.
#pragma once

#include <optional>

#include "analysis/x86/function.h"
#include "lab/predict/code_facts.h"

namespace ptmon::lab::code {

struct CallMeaning {
  std::optional<FailureSite> site;
  x86::RegSet arguments = 0;
  x86::RegSet pointers = 0;
  x86::RegSet lengths = 0;
  bool computes_result = true;  // from its arguments, which a lock does not
};

// For a callee that the table of library calls does not describe, only the arguments are given, and
// those are a guess.
CallMeaning meaning_of_call(const x86::Function& function, x86::Function::Index call);

}  // namespace ptmon::lab::code
