#include "localizer/evidence/accesses.h"

#include <algorithm>
#include <map>
#include <span>

namespace ptmon::localizer {
namespace {

// Through one pointer and one copy, or several branches.
constexpr unsigned kCloseDistance = 5;

void raise(Relevance& relevance, Relevance to) { relevance = std::min(relevance, to); }

}  // namespace

std::vector<Relevance> relevance_of_objects(const AnalyzedRun& failed) {
  std::vector<Relevance> relevance(failed.objects.size(), Relevance::kUnrelated);
  std::map<SiteId, Relevance> by_instruction;
  for (const Watch& watch : failed.watches) {
    if (!watch.planned) continue;
    if (watch.object != kNoObject) relevance[watch.object] = Relevance::kPlanned;
    if (watch.instruction != kNoSite) by_instruction[watch.instruction] = Relevance::kPlanned;
  }

  for (const FailureRead& read : failed.inference.reads) {
    const Relevance level =
        read.distance <= kCloseDistance ? Relevance::kNearInSlice : Relevance::kInSlice;
    for (ObjectId id = 0; read.address && id < failed.objects.size(); ++id) {
      const Object& object = failed.objects[id];
      if (object.kind == ObjectKind::kMemory && object.overlaps(*read.address, read.size)) {
        raise(relevance[id], level);
      }
    }
    // In a loop the same instruction read other objects too. A library's accessor reads anything.
    if (read.site != read.instruction && read.address) continue;
    raise(by_instruction.try_emplace(read.instruction, Relevance::kUnrelated).first->second,
          read.address ? Relevance::kInSlice : level);
  }
  for (const Event& event : by_instruction.empty() ? std::span<const Event>() : failed.events) {
    if (const auto found = by_instruction.find(event.instruction); found != by_instruction.end()) {
      raise(relevance[event.object], found->second);
    }
  }
  if (failed.failure) {
    if (const auto wait = failed.blamed_wait()) relevance[wait->object] = Relevance::kNearInSlice;
  }
  return relevance;
}

std::map<LocationId, Relevance> relevance_of_locations(const AnalyzedRun& failed) {
  const std::vector<Relevance> by_object = relevance_of_objects(failed);
  std::map<LocationId, Relevance> by_location;
  for (ObjectId id = 0; id < by_object.size(); ++id)
    raise(by_location.try_emplace(failed.objects[id].location, by_object[id]).first->second,
          by_object[id]);
  return by_location;
}

Relevance relevance_of(const std::map<LocationId, Relevance>& known, LocationId location) {
  const auto found = known.find(location);
  return found != known.end() ? found->second : Relevance::kUnrelated;
}

}  // namespace ptmon::localizer
