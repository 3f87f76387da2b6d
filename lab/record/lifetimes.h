// Memory that was freed and allocated again is new memory, and so is a stack that is used again.
#pragma once

#include <cstdint>
#include <map>

namespace ptmon::lab {

class Lifetimes {
 public:
  // A block keeps its lifetime after its free, until the bytes are given out again. Numbers count
  // from 1.
  uint32_t begin(uint64_t address, uint64_t size);

  // 0 for memory that no lifetime has covered, such as a global.
  [[nodiscard]] uint32_t at(uint64_t address) const;

 private:
  struct Stretch {
    uint64_t end = 0;
    uint32_t lifetime = 0;
  };

  std::map<uint64_t, Stretch> stretches_;
  uint32_t count_ = 0;
};

}  // namespace ptmon::lab
