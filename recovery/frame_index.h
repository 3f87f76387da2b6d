// Lookups in the .eh_frame of whichever module holds an address.
#pragma once

#include "common/binary/eh_frame.h"
#include "recovery/code.h"

namespace ptmon::recovery {

// A function, or a part that the compiler has split off one.
using CodeRange = x86::Fde;

inline x86::EhFrame eh_frame_at(Code& code, uint64_t address) {
  return {code, code.unwind_index_of(address)};
}

inline std::optional<CodeRange> range_at(Code& code, uint64_t address) {
  return eh_frame_at(code, address).find(address);
}

inline bool starts_range(Code& code, uint64_t address) {
  const auto range = range_at(code, address);
  return range && range->begin == address;
}

}  // namespace ptmon::recovery
