// The stretches of code that have an unwind entry each, found through .eh_frame_hdr. A lookup is a
// binary search, so the size of the module hardly matters.
#pragma once

#include <cstdint>
#include <optional>

#include "recovery/code.h"

namespace ptmon::recovery {

struct CodeRange {
  uint64_t begin = 0;
  uint64_t end = 0;
  uint64_t entry = 0;  // the address of its unwind entry

  [[nodiscard]] bool contains(uint64_t address) const { return address >= begin && address < end; }
};

std::optional<CodeRange> range_at(Code& code, uint64_t address);
bool starts_range(Code& code, uint64_t address);

// Neighbours in the order of the entries, where a function's cold part comes right after it.
std::optional<CodeRange> range_listed_after(Code& code, const CodeRange& range);
std::optional<CodeRange> range_listed_before(Code& code, const CodeRange& range);

// Where an exception from the call at `address` lands: 0 for nowhere, and nothing if the tables
// have a form that is not understood.
std::optional<uint64_t> landing_pad(Code& code, const CodeRange& range, uint64_t address);

}  // namespace ptmon::recovery
