// Picks, from the millions of emulated accesses, those that a Timeline should have.
#pragma once

#include "decoder/addresses/cells.h"
#include "decoder/addresses/recover_addresses.h"

namespace ptmon::decoder::addresses {

struct CellHistory {
  Cell cell;
  std::vector<uint32_t> accesses;  // by the ends of their intervals
  bool lacks_early_ones = false;
};

// The program's own accesses to the cells that several threads touched and one wrote, and to the
// last few other cells of each instruction. Of a series by one thread, only each instruction's
// first and last remain, which are all that can pair with another thread's.
std::vector<CellHistory> histories_worth_keeping(const Snapshot& snapshot, Emulation& emulation);

// Whether the access is the program's own, or that of a routine such as memcpy which it called.
bool is_programs(const Emulation& emulation, const Access& access);

inline bool writes(const Access& access) {
  return access.kind == Access::kWrite || access.kind == Access::kLibraryWrite;
}

}  // namespace ptmon::decoder::addresses
