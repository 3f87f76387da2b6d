// Failure sites as they show in the code, before anything has failed.
#pragma once

#include <span>

#include "recovery/bodies.h"
#include "recovery/site.h"

namespace ptmon::recovery {

// The site that the instruction would be if it failed, with one frame. Nothing if it cannot fail.
// `assert_functions` are the entries of the program's own.
std::optional<Site> site_for(const x86::Instruction& instruction, const Callee& callee,
                             std::span<const uint64_t> assert_functions);

// Whether a symbol is that of the function that a user would call `name`: in C or C++, or one of
// the compiler's clones of it.
bool symbol_names_function(std::string_view symbol, std::string_view name);

// Whether a function can return without having called anything, as one that takes a condition and
// tests it does. Entering such a function is no failure.
bool can_return_quietly(const Body& body);

}  // namespace ptmon::recovery
