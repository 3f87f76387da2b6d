// Sets of the bytes that a rollback may have to restore: parts of registers, and of the stack words
// that are written on the way to the failure.
#pragma once

#include <array>
#include <cstdint>

#include "common/binary/lanes.h"
#include "recovery/bounded.h"

namespace ptmon::recovery {

inline constexpr size_t kMostWords = 96;

// Eight bits for each word of a StackWords.
class StackBytes {
 public:
  void add(size_t word, unsigned bytes) { bits_[word / 8] |= uint64_t{bytes} << word % 8 * 8; }

  explicit operator bool() const {
    return std::ranges::any_of(bits_, [](uint64_t bits) { return bits != 0; });
  }
  StackBytes& operator|=(const StackBytes& other) {
    for (size_t i = 0; i < bits_.size(); ++i) bits_[i] |= other.bits_[i];
    return *this;
  }
  StackBytes& operator-=(const StackBytes& other) {
    for (size_t i = 0; i < bits_.size(); ++i) bits_[i] &= ~other.bits_[i];
    return *this;
  }
  friend StackBytes operator-(StackBytes a, const StackBytes& b) { return a -= b; }
  friend StackBytes operator&(const StackBytes& a, const StackBytes& b) { return a - (a - b); }

 private:
  std::array<uint64_t, kMostWords / 8> bits_{};
};

// The aligned stack words that are tracked, by their offsets.
class StackWords {
 public:
  void clear() { offsets_.clear(); }
  [[nodiscard]] size_t size() const { return offsets_.size(); }
  [[nodiscard]] int64_t offset_of(size_t word) const { return offsets_[word]; }

  // Tracks the words in a range of offsets. False if there is no room for all of them.
  bool track(int64_t begin, int64_t end) {
    for (int64_t offset = begin & ~7; offset < end; offset += 8) {
      if (!offsets_.contains(offset) && !offsets_.add(offset)) return false;
    }
    return true;
  }

  [[nodiscard]] StackBytes between(int64_t begin, int64_t end) const {
    StackBytes bytes;
    for (size_t word = 0; word < offsets_.size(); ++word) {
      const int64_t offset = offsets_[word];
      if (offset >= end || offset + 8 <= begin) continue;
      const int64_t first = std::max(begin, offset) - offset;
      const int64_t last = std::min(end, offset + 8) - offset;
      if (first < last) bytes.add(word, (1U << last) - (1U << first));
    }
    return bytes;
  }

 private:
  Bounded<int64_t, kMostWords> offsets_;
};

struct Cells {
  x86::Lanes lanes;
  StackBytes bytes;

  explicit operator bool() const { return lanes || bytes; }
  Cells& operator|=(const Cells& other) {
    lanes |= other.lanes;
    bytes |= other.bytes;
    return *this;
  }
  friend Cells operator-(const Cells& a, const Cells& b) {
    return {a.lanes - b.lanes, a.bytes - b.bytes};
  }
  friend Cells operator&(const Cells& a, const Cells& b) { return a - (a - b); }
};

}  // namespace ptmon::recovery
