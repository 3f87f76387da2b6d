#pragma once

#include <cstdint>
#include <map>
#include <optional>

namespace ptmon::decoder {

// Tells which of many ranges of addresses holds an address. Where ranges overlap, the one that was
// added first counts. Adding and finding take logarithmic time, however the ranges overlap.
class RangeIndex {
 public:
  struct Found {
    size_t id;
    uint64_t size;  // how many bytes, from the address on, this range counts for
  };

  // A range that would pass the end of the address space is cut there.
  void add(uint64_t begin, uint64_t size, size_t id);
  [[nodiscard]] std::optional<Found> find(uint64_t address) const;

 private:
  struct Part {
    uint64_t end;
    size_t id;
  };

  // Both are keyed by beginnings, and free of overlaps.
  std::map<uint64_t, Part> parts_;
  std::map<uint64_t, uint64_t> covered_;  // the ends of the stretches that the parts make up
};

}  // namespace ptmon::decoder
