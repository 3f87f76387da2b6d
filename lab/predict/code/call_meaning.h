// What a call to libc or the C++ runtime makes of its arguments, and whether it is a failure site.
#pragma once

#include <optional>
#include <string_view>

#include "common/x86/function.h"
#include "lab/predict/code_facts.h"

namespace ptmon::lab::code {

struct CallMeaning {
  std::optional<FailureSite> site;
  x86::RegSet arguments = 0;
  x86::RegSet pointers = 0;
  x86::RegSet lengths = 0;
};

// `symbol` is empty for a callee that is not known.
CallMeaning meaning_of_call(const x86::Function& function, x86::Function::Index call,
                            std::string_view symbol);

// The site alone, which for most calls needs no value graph.
std::optional<FailureSite> failure_site_of_call(const x86::Function& function,
                                                x86::Function::Index call, std::string_view symbol);

}  // namespace ptmon::lab::code
