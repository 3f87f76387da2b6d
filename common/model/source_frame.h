#pragma once

#include <string>

namespace ptmon {

// A function, inlined or not, and the line at which it stands.
struct SourceFrame {
  std::string function;
  std::string file;
  int line = 0;
};

}  // namespace ptmon
