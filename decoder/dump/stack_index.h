#pragma once

#include <vector>

#include "decoder/dump/dump.h"

namespace ptmon::decoder {

// Finds the threads whose stacks hold an address, without looking at every thread. The dump must
// outlive it.
class StackIndex {
 public:
  explicit StackIndex(const Dump& dump);

  // In order of creation. There may be several, since libc reuses the stacks of ended threads.
  [[nodiscard]] std::vector<const format::Thread*> owners_of(uint64_t address) const;

 private:
  struct Entry {
    const format::Thread* thread;
    uint64_t highest_end;  // of this stack, and of those before it
  };

  std::vector<Entry> entries_;  // by the beginnings of the stacks
};

}  // namespace ptmon::decoder
