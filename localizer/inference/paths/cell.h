// Some bytes that were read or written, as far as they are known.
#pragma once

#include "analysis/symbols/variables.h"
#include "localizer/inference/paths/values.h"

namespace ptmon::inference::paths {

struct Cell {
  std::optional<Number> address;
  std::optional<Number> base;  // without an address: one in the same array
  uint64_t size = 0;           // 0 if unknown
};

Cell cell_at(Values& values, x86::Term pointer, uint64_t size, const Moment& moment);

// By the program's own types. A library's accessor knows only its own, so its callers are asked.
std::optional<symbols::Variable> type_of(const decoder::Snapshot& snapshot,
                                         x86::Activations& activations, x86::Term pointer,
                                         Index at);

// The heap block, the global variable or the stack that holds an address. Empty if unknown.
x86::Range extent_around(const decoder::Snapshot& snapshot, uint64_t address);

}  // namespace ptmon::inference::paths
