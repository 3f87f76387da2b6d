// From a crash in a stepped run to the corrupt memory that it used, and to that memory's last
// definition.
#pragma once

#include "common/format/hunt.h"
#include "lab/run.h"

namespace ptmon::lab {

struct Corruption {
  format::RootCause cause = format::RootCause::kBadValue;
  Definition definition;
  uint32_t first_ordinal = 0;  // a loop may have taken several turns to write the location
  uint64_t address = 0;
  uint64_t size = 0;
  std::optional<Origin> read = {};         // that found it. None for the allocator's own memory
  std::optional<Definition> earlier = {};  // the allocation or the free that it does not respect

  bool is_constant = false;  // then the definition is of a register

  // Whether it is an error whatever the program means by it.
  [[nodiscard]] bool is_evident() const { return cause != format::RootCause::kBadValue; }
  [[nodiscard]] bool is_overflow() const {
    return cause >= format::RootCause::kHeapOverflow && cause <= format::RootCause::kOverrun;
  }
};

struct Corruptions {
  std::vector<Corruption> direct;  // the likeliest first; an array access has a base and an index
  // Where the first got its value, its index or its length from, the nearest first. Suppression
  // misses these if they cause no failure of their own.
  std::vector<Corruption> sources;
  std::optional<Corruption> evident_source;  // the earliest
  // The pointers that led to the first, if nothing is evident: it may be sound, and reached
  // wrongly.
  std::vector<Corruption> pointers;
  bool needs_earlier_steps = false;
};

Corruptions find_corruptions(const Run& run);

Suppression suppression_of(const Run& run, const Corruption& corruption);

}  // namespace ptmon::lab
