// The result of a search, as plain data: where to resume, and how to get the state there from the
// state at the failure. It holds no values, so it can serve a later failure with the same stack.
#pragma once

#include <cstdint>

#include "common/format/registers.h"
#include "recovery/idempotent_regions.h"

namespace ptmon::recovery {

using TermId = uint16_t;
inline constexpr TermId kNoTerm = UINT16_MAX;

// The low `width` bytes of something plus `offset`.
struct Term {
  enum Kind : uint8_t {
    kZero,
    kRegister,      // `number`, at the failure
    kCheckpoint,    // register `number`, at the checkpoint
    kLoad,          // `number` bytes at `first`, as they are now
    kLoadConstant,  // the same, if the program cannot change them
    kSum,           // first + second * number
  };

  int64_t offset = 0;
  TermId first = kNoTerm;  // both are earlier terms
  TermId second = kNoTerm;
  Kind kind = kZero;
  uint8_t number = 0;
  uint8_t width = 8;

  bool operator==(const Term&) const = default;
};

struct Restore {
  TermId value = kNoTerm;
  TermId address = kNoTerm;  // of a stack slot, or none for a register
  x86::Reg reg = x86::kNoReg;
  uint8_t size = 8;
};

// Memory that the region uses: what it reads, and the locks that it takes.
struct Read {
  uint64_t instruction = 0;
  int32_t field = 0;  // how far the address is from the pointer that it was made from
  TermId address = kNoTerm;
  uint8_t size = 0;  // 0 if the address is only that of the array or string
  bool is_in_slice = false;
  bool is_reached_anew = false;  // the retry loads the pointer to it again
};

// Private stack that the region does not write.
struct StackRange {
  TermId address = kNoTerm;
  uint16_t size = 0;
};

// A superset of some instructions, by their addresses.
class CodeSet {
 public:
  void add(uint64_t begin, uint64_t end) {
    for (Range& range : ranges_) {
      if (begin > range.end || end < range.begin) continue;
      range = {std::min(range.begin, begin), std::max(range.end, end)};
      return;
    }
    has_overflowed_ |= !ranges_.add({begin, end});
  }

  [[nodiscard]] bool may_contain(uint64_t address) const {
    return has_overflowed_ || std::ranges::any_of(ranges_, [&](const Range& range) {
             return address >= range.begin && address < range.end;
           });
  }

 private:
  struct Range {
    uint64_t begin;
    uint64_t end;
  };

  Bounded<Range, 64> ranges_;
  bool has_overflowed_ = false;
};

struct Region {
  static constexpr size_t kMostTerms = 384;

  uint64_t point = 0;
  uint64_t site = 0;
  unsigned callers = 0;  // how many frames above the site's the point is

  Bounded<Term, kMostTerms> terms;
  Bounded<Restore, 64> restores;
  Bounded<Read, 48> reads;  // nearest to the failure first
  Bounded<StackRange, 16> untouched;
  x86::RegSet settled =
      0;  // registers that are equal after each rollback, until the thread gets on

  CallSequence calls;
  Bounded<uint64_t, 48> call_sites;
  CodeSet code;  // the region's instructions and the site's

  bool has_unknown_reads = false;
  bool has_unknown_slice_reads = false;
  bool has_loop = false;
  bool ends_in_tail_call = false;
  bool needs_checkpoint = false;
  bool is_reusable = false;  // it does not rest on what registers or memory held at the search
};

}  // namespace ptmon::recovery
