#pragma once

#include <fstream>
#include <stdexcept>
#include <string>

namespace ptmon::testing {

inline std::string explained(const std::string& program) {
  return PTMON_BUILD "/tests/subjects/explained/" + program;
}

// The number of the line whose comment has these words.
inline int line_marked(const std::string& source, const std::string& mark) {
  std::ifstream file(PTMON_SOURCE "/tests/subjects/explained/" + source);
  int number = 1;
  for (std::string line; std::getline(file, line); ++number) {
    if ((line + " ").find(" " + mark + " ", line.find("//")) != std::string::npos) return number;
  }
  throw std::runtime_error("no line is marked " + mark);
}

}  // namespace ptmon::testing
