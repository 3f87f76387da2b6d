#pragma once

#include <map>
#include <set>
#include <tuple>

#include "common/model/timeline.h"
#include "decoder/snapshot/locations.h"

namespace ptmon::decoder {

// Gives each thing that a run touched one ObjectId.
class ObjectTable {
 public:
  ObjectTable(const Snapshot& snapshot, std::vector<Object>& objects)
      : snapshot_(snapshot), objects_(objects) {}

  // For memory, a lock or a condition. Overlapping stretches of memory are one object.
  ObjectId named(ObjectKind kind, const MemoryUse& use);

  // For memory that is known by its type alone. With the address 0, it is a new object each time.
  ObjectId field(uint64_t address, uint64_t size, LocationId location);

  // For a block or a thread, which need no name.
  ObjectId plain(ObjectKind kind, uint64_t address, uint64_t size);

  [[nodiscard]] std::vector<ObjectId> memory_within(uint64_t address, uint64_t size) const;

 private:
  const Snapshot& snapshot_;
  std::vector<Object>& objects_;
  std::map<std::tuple<ObjectKind, uint64_t, uint64_t>, ObjectId> ids_;
  std::map<ObjectId, const format::Target*> planned_as_;
  std::set<std::pair<ObjectId, uint64_t>> users_seen_;
};

}  // namespace ptmon::decoder
