// Lines of ptmon's own source, which `pt-localize --explain` prints beside the decisions that they
// made.
#pragma once

namespace ptmon {

// As a default argument, `Origin origin = Origin()` is the line of the call.
struct Origin {
  explicit Origin(const char* source = __builtin_FILE(), int number = __builtin_LINE())
      : file(source), line(number) {}

  const char* file;
  int line;
};

// A function that returns this needs no other change to tell which of its `return`s has decided.
template <typename Value>
struct Decided {
  // NOLINTNEXTLINE(google-explicit-constructor): the conversion is what notes the line.
  Decided(Value result, const char* file = __builtin_FILE(), int line = __builtin_LINE())
      : value(result), origin(file, line) {}

  Value value;
  Origin origin;
};

}  // namespace ptmon
