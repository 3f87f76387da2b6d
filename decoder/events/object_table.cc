#include "decoder/events/object_table.h"

namespace ptmon::decoder {

ObjectId ObjectTable::plain(ObjectKind kind, uint64_t address, uint64_t size) {
  const auto [entry, fresh] =
      ids_.try_emplace({kind, address, size}, static_cast<ObjectId>(objects_.size()));
  if (fresh) objects_.push_back({kind, kNoLocation, address, size});
  return entry->second;
}

std::vector<ObjectId> ObjectTable::memory_within(uint64_t address, uint64_t size) const {
  constexpr uint64_t kWidestAccess = 64;
  std::vector<ObjectId> found;
  const auto end = ids_.lower_bound({ObjectKind::kMemory, address + size, 0});
  for (auto entry =
           ids_.lower_bound({ObjectKind::kMemory, address - std::min(address, kWidestAccess), 0});
       entry != end && address + size > address; ++entry) {
    if (objects_[entry->second].overlaps(address, size)) found.push_back(entry->second);
  }
  return found;
}

ObjectId ObjectTable::field(uint64_t address, uint64_t size, LocationId location) {
  if (const auto known = address != 0 ? memory_within(address, size) : std::vector<ObjectId>();
      !known.empty())
    return known[0];
  const auto id = static_cast<ObjectId>(objects_.size());
  objects_.push_back({ObjectKind::kMemory, location, address, size});
  if (address != 0) ids_[{ObjectKind::kMemory, address, size}] = id;
  return id;
}

ObjectId ObjectTable::named(ObjectKind kind, const MemoryUse& use) {
  const uint64_t address = use.address.value_or(0);
  const std::vector<ObjectId> overlapping =
      kind == ObjectKind::kMemory ? memory_within(address, use.size) : std::vector<ObjectId>{};
  const ObjectId id = overlapping.empty() ? plain(kind, address, use.size) : overlapping[0];
  if (use.planned_as != nullptr) planned_as_[id] = use.planned_as;

  // Each new instruction that uses the object may know its type, and so a better name.
  if (users_seen_.emplace(id, use.user ? use.user->address() : 0).second) {
    MemoryUse whole = use;
    whole.address = objects_[id].address;
    whole.size = objects_[id].size;
    if (const auto planned = planned_as_.find(id); planned != planned_as_.end()) {
      whole.planned_as = planned->second;
    }
    objects_[id].location = location_of(snapshot_, whole);
  }
  return id;
}

}  // namespace ptmon::decoder
