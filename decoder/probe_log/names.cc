#include "decoder/probe_log/names.h"

#include <utility>

#include "common/binary/library_calls.h"
#include "decoder/snapshot/locations.h"

namespace ptmon::decoder::probe_log {
namespace {

// An instruction that touches more locations than this is walking an array. Its further objects are
// named only by their type and field.
constexpr uint32_t kMostLookups = 512;

}  // namespace

std::optional<x86::Point> as_user(const std::optional<x86::Point>& instruction, bool writes) {
  if (!instruction || writes || instruction->import().empty()) return instruction;
  return x86::effect_of(instruction->import()) == x86::CallEffect::kReadsFirst ? instruction
                                                                               : std::nullopt;
}

LocationId Names::first_location(const Object& object, const Use& use) {
  const Block* block = use.block;
  const std::tuple field(block != nullptr ? block->site : 0,
                         block != nullptr ? object.address - block->address : 0, use.site);
  if (const auto known = in_blocks_.find(field); known != in_blocks_.end()) return known->second;
  SiteState& site = sites_[use.site];
  if (site.lookups == kMostLookups) {
    if (site.by_field == kNoLocation)
      site.by_field = location_of(snapshot_, {std::nullopt, object.size, use.time, use.user});
    return site.by_field;
  }
  ++site.lookups;
  const LocationId id = location_of(snapshot_, {object.address, object.size, use.time, use.user});
  if (block != nullptr) in_blocks_.emplace(field, id);
  return id;
}

void Names::name(Object& object, const Use& use) {
  if (object.location == kNoLocation) {
    object.location = first_location(object, use);
    return;
  }
  SiteState& site = sites_[use.site];
  const Catalog& catalog = snapshot_.catalog();
  if (!use.user || site.lookups == kMostLookups ||
      std::exchange(site.last_tried, object.location) == object.location ||
      catalog.has_final_name(object.location) || !tried_.emplace(object.location, use.site).second)
    return;
  ++site.lookups;
  const LocationId id = location_of(snapshot_, {object.address, object.size, use.time, use.user});
  if (catalog.has_final_name(id)) object.location = id;
}

}  // namespace ptmon::decoder::probe_log
