// Memory that was freed and allocated again is new memory, and so is a stack that is used again.
#pragma once

#include <cstdint>
#include <map>

namespace ptmon::lab {

class Lifetimes {
 public:
  // Begins a lifetime and returns its number, from 1. It lasts until the bytes are given out again,
  // which may be long after the free.
  uint32_t begin(uint64_t address, uint64_t size);

  // 0 for memory that no lifetime has covered, such as a global.
  [[nodiscard]] uint32_t at(uint64_t address) const;

 private:
  struct Interval {
    uint64_t end = 0;
    uint32_t lifetime = 0;
  };

  std::map<uint64_t, Interval> intervals_;
  uint32_t count_ = 0;
};

}  // namespace ptmon::lab
