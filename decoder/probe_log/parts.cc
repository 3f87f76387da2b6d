#include "decoder/probe_log/parts.h"

#include <algorithm>

namespace ptmon::decoder::probe_log {
namespace {

using Position = std::pair<uint32_t, uint64_t>;

// The stretches that two or more cells cover, in order.
std::vector<Part> overlaps_of(std::span<const format::Cell> cells) {
  std::vector<std::pair<Position, int>> ends;
  ends.reserve(2 * cells.size());
  for (const format::Cell& cell : cells) {
    ends.push_back({{cell.lifetime, cell.address}, 1});
    ends.push_back({{cell.lifetime, cell.address + cell.size}, -1});
  }
  std::sort(ends.begin(), ends.end());
  std::vector<Part> parts;
  int depth = 0;
  for (size_t i = 0; i + 1 < ends.size(); ++i) {
    depth += ends[i].second;
    const auto [lifetime, address] = ends[i].first;
    if (depth >= 2 && ends[i + 1].first != ends[i].first)
      parts.push_back({address, ends[i + 1].first.second - address, 0, lifetime});
  }
  return parts;
}

uint32_t first_from(std::span<const Part> parts, const Position& position) {
  const auto found = std::ranges::partition_point(
      parts, [&](const Part& part) { return Position(part.lifetime, part.address) < position; });
  return static_cast<uint32_t>(found - parts.begin());
}

}  // namespace

Partition cut_into_parts(std::span<const format::Cell> cells) {
  Partition partition{overlaps_of(cells), {}};
  std::vector<Part>& parts = partition.parts;
  const size_t overlaps = parts.size();
  std::vector<int> wide_cell_ends(overlaps + 1);
  for (const format::Cell& cell : cells) {
    const auto shared = std::span(parts).first(overlaps);
    Partition::Span span{first_from(shared, {cell.lifetime, cell.address}),
                         first_from(shared, {cell.lifetime, cell.address + cell.size})};
    const bool is_wide = span.end - span.first > Partition::kMostParts;
    if (is_wide) {
      ++wide_cell_ends[span.first];
      --wide_cell_ends[span.end];
    }
    if (is_wide || span.first == span.end) {
      span = {static_cast<uint32_t>(parts.size()), static_cast<uint32_t>(parts.size() + 1)};
      parts.push_back({cell.address, cell.size, 0, cell.lifetime, is_wide});
    }
    for (uint32_t part = span.first; part < span.end; ++part)
      parts[part].whole_since = std::max(parts[part].whole_since, cell.whole_since);
    partition.of_cell.push_back(span);
  }
  int wide_cells = 0;
  for (size_t part = 0; part < overlaps; ++part) {
    wide_cells += wide_cell_ends[part];
    parts[part].has_gaps = wide_cells > 0;
  }
  return partition;
}

}  // namespace ptmon::decoder::probe_log
