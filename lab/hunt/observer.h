#pragma once

#include <cstdint>
#include <string_view>

namespace ptmon::lab {

struct Tally {
  uint64_t elapsed = 0;  // nanoseconds
  uint64_t runs = 0;
  uint64_t predicted = 0;  // runs that forced a predicted order
  uint64_t random = 0;
  uint64_t waiting = 0;  // predicted orders that are yet to be tried
};

// Tells the user how a hunt is getting on.
class Observer {
 public:
  virtual ~Observer() = default;

  virtual void say(std::string_view text) = 0;
  virtual void warn(std::string_view text) = 0;
  // After every run.
  virtual void count(const Tally& tally) = 0;
};

}  // namespace ptmon::lab
