#include "decoder/dump/range_index.h"

#include <algorithm>

namespace ptmon::decoder {

void RangeIndex::add(uint64_t begin, uint64_t size, size_t id) {
  const uint64_t end = begin + std::min(size, UINT64_MAX - begin);
  if (begin == end) return;
  auto stretch = covered_.upper_bound(begin);
  if (stretch != covered_.begin() && std::prev(stretch)->second >= begin) --stretch;
  uint64_t merged_begin = begin;
  uint64_t next = begin;  // everything from `merged_begin` up to here is covered
  for (; stretch != covered_.end() && stretch->first <= end; stretch = covered_.erase(stretch)) {
    if (stretch->first > next) parts_.emplace(next, Part{stretch->first, id});
    merged_begin = std::min(merged_begin, stretch->first);
    next = stretch->second;
  }
  if (next < end) parts_.emplace(next, Part{end, id});
  covered_.emplace(merged_begin, std::max(next, end));
}

std::optional<RangeIndex::Found> RangeIndex::find(uint64_t address) const {
  const auto above = parts_.upper_bound(address);
  if (above == parts_.begin()) return std::nullopt;
  const Part& part = std::prev(above)->second;
  return address < part.end ? std::optional(Found{part.id, part.end - address}) : std::nullopt;
}

}  // namespace ptmon::decoder
