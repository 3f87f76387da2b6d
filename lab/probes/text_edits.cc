#include "lab/probes/text_edits.h"

#include <algorithm>
#include <cstring>

namespace ptmon::lab {
namespace {

constexpr size_t kJumpSize = 5;
constexpr size_t kShortJumpSize = 2;

// Routines that follow each other without a gap.
class MovedRange {
 public:
  MovedRange(x86::Range range, const ModuleCode& code, std::span<const uint32_t> copies,
             int64_t distance)
      : begin_(range.begin),
        bytes_(range.end - range.begin, patch::kTrap),
        is_taken_(bytes_.size()),
        copies_(copies.subspan(range.begin - code.extent.begin)),
        distance_(distance) {
    const auto first = std::ranges::lower_bound(code.entries, range.begin);
    for (auto entry = first; entry != code.entries.end() && *entry < range.end; ++entry) {
      entries_.push_back(*entry - begin_);
      is_taken_[entries_.back()] = true;
    }
  }

  // Returns how many entries are left with a trap.
  size_t redirect(std::span<const std::byte> original) {
    constexpr uint8_t kReturn = 0xc3;
    std::vector<size_t> narrow;
    size_t trapped = 0;
    for (const size_t entry : entries_) {
      if (original[entry] == std::byte{kReturn}) {
        bytes_[entry] = kReturn;
      } else if (take(entry + 1, kJumpSize - 1)) {
        put_jump(entry, entry);
      } else if (take(entry + 1, kShortJumpSize - 1)) {
        narrow.push_back(entry);
      } else {
        ++trapped;
      }
    }
    for (const size_t entry : narrow) trapped += put_two_jumps(entry) ? 0 : 1;
    return trapped;
  }

  TextEdit finish() { return {begin_, std::move(bytes_)}; }

 private:
  bool take(size_t at, size_t size) {
    if (at + size > bytes_.size()) return false;
    const auto first = is_taken_.begin() + static_cast<ptrdiff_t>(at);
    const auto last = first + static_cast<ptrdiff_t>(size);
    if (std::find(first, last, true) != last) return false;
    std::fill(first, last, true);
    return true;
  }

  void put_jump(size_t at, size_t entry) {
    const auto end = static_cast<int64_t>(begin_ + at + kJumpSize);
    const auto field = static_cast<int32_t>(distance_ + copies_[entry] - end);
    bytes_[at] = 0xe9;
    std::memcpy(&bytes_[at + 1], &field, sizeof field);
  }

  // A short jump reaches dead bytes nearby, which hold the long one.
  bool put_two_jumps(size_t entry) {
    const size_t from = entry + kShortJumpSize;
    for (size_t at = from - std::min<size_t>(from, -INT8_MIN); at <= from + INT8_MAX; ++at) {
      if (!take(at, kJumpSize)) continue;
      put_jump(at, entry);
      bytes_[entry] = 0xeb;
      bytes_[entry + 1] = static_cast<uint8_t>(at - from);
      return true;
    }
    return false;
  }

  uint64_t begin_;
  std::vector<uint8_t> bytes_;
  std::vector<bool> is_taken_;
  std::vector<size_t> entries_;
  std::span<const uint32_t> copies_;
  int64_t distance_;
};

}  // namespace

TextEdits redirect_routines(const x86::Image& image, const ModuleCode& code,
                            std::span<const Routine> moved, std::span<const uint32_t> copies,
                            int64_t distance) {
  std::vector<x86::Range> ranges;
  for (const Routine& routine : moved) {
    const bool adjoins = !ranges.empty() && ranges.back().end == routine.range.begin &&
                         image.bytes_at(routine.range.begin - 1).size() > 1;
    if (!adjoins) ranges.push_back(routine.range);
    ranges.back().end = routine.padding_end;
  }
  TextEdits result;
  for (const x86::Range& range : ranges) {
    MovedRange adjoining(range, code, copies, distance);
    result.trapped_entries += adjoining.redirect(image.bytes_at(range.begin));
    result.edits.push_back(adjoining.finish());
  }
  return result;
}

}  // namespace ptmon::lab
