// Short stretches of memory, whose addresses may be unknown.
#pragma once

#include <algorithm>
#include <vector>

#include "decoder/addresses/terms.h"

namespace ptmon::decoder::addresses {

struct Cell {
  static constexpr uint32_t kLargest = 8;

  Term address;
  uint32_t size = 0;

  bool operator==(const Cell&) const = default;
  bool operator<(const Cell& other) const {
    return address != other.address ? address < other.address : size < other.size;
  }
  [[nodiscard]] bool reaches(Term other) const {
    return address.unknown == other.unknown && other < address.plus(size);
  }
};

inline void sort_unique(std::vector<Cell>& cells) {
  std::sort(cells.begin(), cells.end());
  cells.erase(std::unique(cells.begin(), cells.end()), cells.end());
}

// Visits the numbers of the sorted cells that a range overlaps.
template <typename Visit>
void for_each_overlapped(const std::vector<Cell>& cells, Term address, uint64_t size, Visit visit) {
  auto cell = std::lower_bound(cells.begin(), cells.end(),
                               Cell{address.plus(1 - uint64_t{Cell::kLargest}), 0});
  for (; size > 0 && cell != cells.end() && cell->address < address.plus(size); ++cell) {
    if (cell->reaches(address)) visit(static_cast<uint32_t>(cell - cells.begin()));
  }
}

}  // namespace ptmon::decoder::addresses
