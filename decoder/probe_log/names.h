// Locations for the objects of a trace. There may be millions, and naming one takes microseconds.
#pragma once

#include <set>
#include <tuple>

#include "decoder/snapshot/snapshot.h"

namespace ptmon::decoder::probe_log {

// The instruction, if its operand or first argument can name what it accessed. A call of memcpy
// cannot name what it read, since that is its second argument.
std::optional<x86::Point> as_user(const std::optional<x86::Point>& instruction, bool writes);

class Names {
 public:
  struct Use {
    uint32_t site = 0;  // an index
    std::optional<x86::Point> user;
    uint64_t time = 0;
    const Block* block = nullptr;
  };

  Names(const Snapshot& snapshot, size_t sites) : snapshot_(snapshot), sites_(sites) {}

  // Gives the object a location, or a better name than it has.
  void name(Object& object, const Use& use);

 private:
  struct SiteState {
    uint32_t lookups = 0;
    LocationId by_field = kNoLocation;
    LocationId last_tried = kNoLocation;
  };

  LocationId first_location(const Object& object, const Use& use);

  const Snapshot& snapshot_;
  std::vector<SiteState> sites_;
  // By the allocation's site, the offset and the user's site.
  std::map<std::tuple<uint64_t, uint64_t, uint32_t>, LocationId> in_blocks_;
  std::set<std::pair<LocationId, uint32_t>> tried_;
};

}  // namespace ptmon::decoder::probe_log
