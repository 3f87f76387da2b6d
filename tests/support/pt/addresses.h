#pragma once

#include <algorithm>
#include <cstdint>
#include <string>
#include <vector>

namespace ptmon::testing {

using Addresses = std::vector<uint64_t>;

// Says where, since the lists are too long to print.
inline std::string difference(const Addresses& a, const Addresses& b) {
  if (a == b) return "";
  const auto at = std::mismatch(a.begin(), a.end(), b.begin(), b.end()).first - a.begin();
  return "from " + std::to_string(at) + " on, of " + std::to_string(a.size()) + " and " +
         std::to_string(b.size());
}

}  // namespace ptmon::testing
