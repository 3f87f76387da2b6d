// Turns an address in one run into a location: a name that survives a restart, and one for people.
#pragma once

#include "analysis/symbols/variables.h"
#include "decoder/snapshot/snapshot.h"

namespace ptmon::decoder {

struct Located {
  LocationId id = kNoLocation;
  format::Target target;
  bool one_of_many = false;
};

struct MemoryUse {
  std::optional<uint64_t> address;
  uint64_t size = 0;
  uint64_t time = format::kForever;
  std::optional<x86::Point> user;  // an instruction that accesses it, or a call that is given it
  const format::Target* planned_as = nullptr;
};

Located locate(const Snapshot& snapshot, const MemoryUse& use);

// The global, or the local of a running function, that lies at an address.
std::optional<symbols::Variable> declared_at(const Snapshot& snapshot, uint64_t address);

// Only the id. It is faster, since it does not count the other blocks from the same allocation
// site.
LocationId location_of(const Snapshot& snapshot, const MemoryUse& use);

}  // namespace ptmon::decoder
