// The loaded modules and their patches. Lookups take no lock and are signal-safe.
#pragma once

#include <array>
#include <atomic>
#include <optional>

#include "lab/runtime/probes/patches.h"

namespace ptmon::lab::runtime {

struct LiveModule {
  std::atomic<uint32_t> number = 0;  // 0 while the rest is not valid
  uint64_t bias = 0;
  patch::Extent extent;
  Mapping room;
  const patch::Header* patch = nullptr;
};

// In the order of the mailbox's slots.
struct ModuleTable {
  std::array<LiveModule, ProbeMailbox::kMostModules> modules;
  std::atomic<uint32_t> count = 0;
};
inline constinit ModuleTable module_table;

struct Position {
  uint64_t pc = 0;
  uint64_t sp = 0;

  bool operator==(const Position&) const = default;
};

// Where the thread would be without probes. A position outside the patches is returned as it is.
Position original_position(Position position);
// Where to run the instruction at this address, if it has moved.
std::optional<uint64_t> copy_of(uint64_t address);
// The original bytes of a site in a patch of traps alone. Empty anywhere else.
std::span<const uint8_t> trapped_instruction_at(uint64_t address);

}  // namespace ptmon::lab::runtime
