#include "lab/runtime/probes/ranges.h"

#include "lab/runtime/probes/signals.h"

namespace ptmon::lab::runtime {
namespace {

using patch::Shape;
using patch::Site;

constexpr uint64_t kNoLimit = UINT64_MAX;
constexpr int kUnreadable = -1;

// Reads by aligned words, which never reach into a page that the routine would not touch.
class ByteReader {
 public:
  explicit ByteReader(uint64_t address) : address_(address) {}

  int next() {
    const uint64_t offset = address_ % 8;
    if ((offset == 0 || !has_word_) && !read_word(address_ - offset, word_)) {
      return kUnreadable;
    }
    has_word_ = true;
    ++address_;
    return static_cast<uint8_t>(word_ >> (8 * offset));
  }

 private:
  uint64_t address_;
  uint64_t word_ = 0;
  bool has_word_ = false;
};

// Each of these counts the byte at which the routine stops or faults.

uint64_t size_until(uint64_t address, uint8_t stop, uint8_t other_stop, uint64_t limit) {
  ByteReader reader(address);
  for (uint64_t size = 0; size < limit; ++size) {
    const int byte = reader.next();
    if (byte == kUnreadable || byte == stop || byte == other_stop) return size + 1;
  }
  return limit;
}

uint64_t text_size(uint64_t address, uint64_t limit = kNoLimit) {
  return size_until(address, 0, 0, limit);
}

uint64_t compared_size(uint64_t left, uint64_t right, uint64_t limit, bool ignores_case) {
  const auto folded = [&](int byte) {
    return ignores_case && byte >= 'A' && byte <= 'Z' ? byte - 'A' + 'a' : byte;
  };
  ByteReader left_reader(left);
  ByteReader right_reader(right);
  for (uint64_t size = 0; size < limit; ++size) {
    const int byte = folded(left_reader.next());
    if (byte <= 0 || byte != folded(right_reader.next())) return size + 1;
  }
  return limit;
}

MemoryRange reading(uint64_t address, uint64_t size) { return {address, size, Action::kRead}; }
MemoryRange writing(uint64_t address, uint64_t size) { return {address, size, Action::kWrite}; }

// How many elements cmps or scas gets through.
uint64_t compared_count(const Site& site, const ProbeFrame& frame, uint64_t count, uint64_t step) {
  const auto& registers = frame.registers;
  uint64_t left = registers[format::kRax] & (UINT64_MAX >> (64 - 8 * site.size));
  for (uint64_t i = 0; i < count; ++i) {
    uint64_t right = 0;
    const bool has_left = site.shape == Shape::kScanString ||
                          peek(registers[format::kRsi] + i * step, site.size, left);
    if (!has_left || !peek(registers[format::kRdi] + i * step, site.size, right) ||
        (left == right) != site.has(Site::kWhileEqual)) {
      return i + 1;
    }
  }
  return count;
}

MemoryRanges string_ranges(const Site& site, const ProbeFrame& frame) {
  constexpr uint64_t kDirectionFlag = 1 << 10;
  const bool descends = (frame.flags & kDirectionFlag) != 0;
  uint64_t count = site.has(Site::kRepeats) ? frame.registers[format::kRcx] : 1;
  if (site.shape == Shape::kCompareString || site.shape == Shape::kScanString) {
    count = compared_count(site, frame, count, descends ? -uint64_t{site.size} : site.size);
  }
  const uint64_t size = count * site.size;
  const uint64_t back = descends ? size - site.size : 0;
  const uint64_t from = frame.registers[format::kRsi] - back;
  const uint64_t to = frame.registers[format::kRdi] - back;
  switch (site.shape) {
    case Shape::kMoveString: return {reading(from, size), writing(to, size)};
    case Shape::kStoreString: return {writing(to, size)};
    case Shape::kLoadString: return {reading(from, size)};
    case Shape::kCompareString: return {reading(from, size), reading(to, size)};
    default: return {reading(to, size)};
  }
}

MemoryRanges compare_ranges(const Site& site, uint64_t left, uint64_t right, uint64_t limit) {
  const uint64_t size = compared_size(left, right, limit, site.has(Site::kIgnoresCase));
  return {reading(left, size), reading(right, size)};
}

MemoryRanges append_ranges(uint64_t to, uint64_t from, uint64_t limit) {
  const uint64_t size = text_size(from, limit);
  // The source's terminator is not among the bytes if the limit cuts it off.
  uint64_t last = 0;
  const bool is_cut = size == 0 || (peek(from + size - 1, 1, last) && last != 0);
  return {reading(from, size),
          MemoryRange{to, text_size(to) - 1 + size + (is_cut ? 1 : 0), Action::kUpdate}};
}

}  // namespace

uint64_t operand_address(const Site& site, const patch::Header& header, const ProbeFrame& frame) {
  auto address = static_cast<uint64_t>(site.displacement);
  if (site.has(Site::kIsInModule)) address += header.bias;
  if (site.base != Site::kNoRegister) address += frame.registers[site.base];
  if (site.index != Site::kNoRegister) address += frame.registers[site.index] * site.scale;
  return address;
}

MemoryRanges ranges_of(const Site& site, const ProbeFrame& frame) {
  const auto& registers = frame.registers;
  const uint64_t first = registers[format::kRdi];
  const uint64_t second = registers[format::kRsi];
  const uint64_t third = registers[format::kRdx];
  const auto byte = static_cast<uint8_t>(second);
  switch (site.shape) {
    case Shape::kCopy: return {reading(second, third), writing(first, third)};
    case Shape::kBuffer:
      return {MemoryRange{registers[site.base], registers[site.index], site.action}};
    case Shape::kItems: return {MemoryRange{first, second * third, site.action}};
    case Shape::kCompare: return {reading(first, third), reading(second, third)};
    case Shape::kFindByte: return {reading(first, size_until(first, byte, byte, third))};
    case Shape::kText: return {reading(first, text_size(first))};
    case Shape::kTextUpTo: return {reading(first, text_size(first, second))};
    case Shape::kFindCharacter: return {reading(first, size_until(first, 0, byte, kNoLimit))};
    case Shape::kTwoTexts: {
      // A parser calls these again and again on one long text, and they seldom read far.
      constexpr uint64_t kLongestScan = 256;
      return {reading(first, text_size(first, kLongestScan)), reading(second, text_size(second))};
    }
    case Shape::kCompareText: return compare_ranges(site, first, second, kNoLimit);
    case Shape::kCompareTextUpTo: return compare_ranges(site, first, second, third);
    case Shape::kCopyText: {
      const uint64_t size = text_size(second);
      return {reading(second, size), writing(first, size)};
    }
    case Shape::kCopyTextUpTo:
      return {reading(second, text_size(second, third)), writing(first, third)};
    case Shape::kAppendText: return append_ranges(first, second, kNoLimit);
    case Shape::kAppendTextUpTo: return append_ranges(first, second, third);
    case Shape::kObject: return {MemoryRange{registers[site.base], site.size, site.action}};
    default: return string_ranges(site, frame);
  }
}

}  // namespace ptmon::lab::runtime
