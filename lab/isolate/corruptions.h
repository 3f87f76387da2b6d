// Finds the corrupt memory that a stepped run crashed on, and that memory's last definition.
#pragma once

#include "common/format/hunt.h"
#include "lab/model/run.h"

namespace ptmon::lab {

struct Corruption {
  format::RootCause cause = format::RootCause::kBadValue;
  Definition definition;
  uint32_t first_ordinal = 0;  // a loop may have taken several iterations to write the location
  uint64_t address = 0;
  uint64_t size = 0;
  std::optional<Origin> read = {};         // the load that found it; none inside the allocator
  std::optional<Definition> earlier = {};  // the allocation or the free that it does not respect

  bool is_constant = false;  // then the definition is of a register

  // Whether it breaks a rule of memory, and so is an error whatever the program means to do.
  [[nodiscard]] bool is_evident() const { return cause != format::RootCause::kBadValue; }
  [[nodiscard]] bool is_overflow() const {
    return cause >= format::RootCause::kHeapOverflow && cause <= format::RootCause::kOverrun;
  }
};

struct Corruptions {
  std::vector<Corruption> direct;  // the likeliest first; an array access has a base and an index
  // Where `direct[0]` got its value, its index or its length from, the nearest first. Suppression
  // misses these if they cause no failure of their own.
  std::vector<Corruption> sources;
  std::optional<Corruption> evident_source;  // the earliest
  // The pointers that led to `direct[0]`, which may be sound itself if nothing is evident.
  std::vector<Corruption> pointers;
  bool needs_earlier_steps = false;
};

Corruptions find_corruptions(const Run& run);

Suppression suppression_of(const Run& run, const Corruption& corruption);

}  // namespace ptmon::lab
