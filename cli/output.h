#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace ptmon::cli {

inline constexpr int kErrorStatus = 2;

// Throws Error if standard output does not take it all.
void print(std::string_view text);

// One line each on standard error, after the program's name.
void complain(std::string_view text);
void print_warnings(const std::vector<std::string>& warnings);

}  // namespace ptmon::cli
