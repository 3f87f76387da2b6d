// Chooses which pages of the heap go into a dump, by following pointers.
//
// There is room for few pages, so each pointer has a priority, by where it was found. Pointers of
// one priority are followed breadth first. Those from the failing thread and from registers are
// followed from object to object, which reaches the end of a long chain before it spreads to the
// unrelated objects on the same pages. In a large heap any priority could use up all the room, so
// each leaves a small share to the later ones, and gets back what they do not use.
//
// Signal-safe, and too large for a stack.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

#include "common/format/record_writer.h"
#include "common/os/syscall.h"

namespace ptmon::collector {

// Ranges of addresses, for deciding what need not be captured. It errs only by answering no: where
// ranges overlap, or were added after it was full. Signal-safe, and too large for a stack.
class RangeSet {
 public:
  void clear() { size_ = 0; }

  void add(uintptr_t begin, uintptr_t end) {
    if (size_ == ranges_.size() || begin >= end) return;
    const size_t index = count_from_or_below(begin);
    std::copy_backward(ranges_.begin() + index, ranges_.begin() + size_,
                       ranges_.begin() + size_ + 1);
    ranges_[index] = {begin, end};
    ++size_;
  }

  // Whether a single range holds all of these bytes.
  [[nodiscard]] bool holds(uintptr_t address, size_t size) const {
    const size_t count = count_from_or_below(address);
    return count > 0 && address + size <= ranges_[count - 1].end;
  }

 private:
  struct Range {
    uintptr_t begin;
    uintptr_t end;
  };

  [[nodiscard]] size_t count_from_or_below(uintptr_t address) const {
    const auto above =
        std::partition_point(ranges_.begin(), ranges_.begin() + size_,
                             [&](const Range& range) { return range.begin <= address; });
    return static_cast<size_t>(above - ranges_.begin());
  }

  std::array<Range, 1024> ranges_{};  // sorted by their beginnings
  size_t size_ = 0;
};

enum class Priority : uint8_t {
  kFailure,     // the failing thread's registers and innermost frames
  kRegisters,   // the other threads' registers and start arguments
  kStacks,      // the rest of the stacks
  kData,        // .data and .bss
  kNeighbours,  // anything on a page that was captured for one of the above
  kNone,        // for pointers that are not to be followed
};

class PointedPages {
 public:
  static constexpr size_t kMostPages = 256;

  void start();

  // Pointers into [begin, end) lead nowhere, since it is code or the monitor's own.
  void ignore(uintptr_t begin, uintptr_t end) { ignored_.add(begin, end); }
  // The dump already holds [begin, end), so its pages take no room.
  void note_captured(uintptr_t begin, uintptr_t end) { captured_.add(begin, end); }

  // Any value may be given: those that point to nothing are passed over.
  void add(uintptr_t value, Priority priority);
  // Adds each aligned word of `bytes`, which are a copy of the memory at `address`.
  void add_words(uintptr_t address, format::Bytes bytes, Priority priority);

  // Writes the pages, and a Limit if some are left out.
  void write(format::RecordWriter& writer);

 private:
  static constexpr size_t kPriorities = static_cast<size_t>(Priority::kNone);
  static constexpr size_t kQueueCapacity = 2048;

  struct Queue {
    std::array<uintptr_t, kQueueCapacity> addresses;
    size_t size;
    size_t taken;
    bool has_overflowed;
  };

  void push(uintptr_t address, Priority priority);
  // `address` must be a multiple of 8.
  void mark(uintptr_t address, Priority priority);
  [[nodiscard]] size_t slot_of(uintptr_t key) const;
  // These two return false if they need a page when `most_pages` have been written.
  bool drain(format::RecordWriter& writer, Priority priority, size_t most_pages);
  bool capture(format::RecordWriter& writer, uintptr_t page, size_t most_pages);

  RangeSet ignored_;
  RangeSet captured_;
  std::array<Queue, kPriorities> queues_{};
  // A hash set of what was queued, and under Priority::kNone of the pages that were tried. An
  // address in a queue leads to at most two of those, so the set never fills up.
  std::array<uintptr_t, 16 * kQueueCapacity> marks_{};
  static_assert(3 * kPriorities < 16);
  bool has_marks_ = false;
  size_t pages_written_ = 0;
  std::array<std::byte, os::kPageSize> buffer_{};
};

}  // namespace ptmon::collector
