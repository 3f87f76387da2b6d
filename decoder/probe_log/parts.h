// Cells overlap, as a memset does the fields that it clears, but a Timeline's objects must not. So
// memory is cut at the ends of every cell, and an access is an event on each part that it covers.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "common/format/hunt.h"

namespace ptmon::decoder::probe_log {

struct Part {
  uint64_t address = 0;
  uint64_t size = 0;
  uint64_t whole_since = 0;
  uint32_t lifetime = 0;
  bool has_gaps = false;  // some accesses to these bytes are events on another part
};

struct Partition {
  struct Span {
    uint32_t first = 0;
    uint32_t end = 0;
  };

  // A cell that covers more parts than this becomes one part of its own. Otherwise a copy of a
  // buffer could be one event for each byte.
  static constexpr uint32_t kMostParts = 32;

  std::vector<Part> parts;
  std::vector<Span> of_cell;
};

// Of a cell that overlaps others only the overlaps are kept, since no other access touches the
// rest.
Partition cut_into_parts(std::span<const format::Cell> cells);

}  // namespace ptmon::decoder::probe_log
