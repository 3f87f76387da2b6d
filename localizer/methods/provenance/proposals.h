// Turns logged accesses into findings.
#pragma once

#include "localizer/evidence/accesses.h"

namespace ptmon::localizer::provenance {

// An access, with the object that it is to.
struct Part {
  LoggedAccess access;
  uint64_t address = 0;
  LocationId location = kNoLocation;
  uint32_t section = 0;
  std::optional<unsigned> distance = {};  // in the backward slice
};

inline Part part_of(const LoggedStep& step, std::optional<unsigned> distance) {
  return {step.access, step.address, step.location, step.section, distance};
}

// The parts are in the order in which they ran.
Finding finding_of(const AnalyzedRun& run, Pattern pattern, std::span<const Part> parts,
                   Origin origin = Origin());

// A finding of the pair's example.
Finding finding_of(const AnalyzedRun& run, const SitePair& pair, Origin origin = Origin());

// Null if the summary lacks it.
const SitePair* pair_of(const AnalyzedRun& run, const LoggedAccess& first,
                        const LoggedAccess& second);

Recurrence recurrence_of(const AnalyzedRun& run, const SitePair& pair);

// Whether the two are a data race, as far as their locks and their instructions show.
bool are_unlocked(const LoggedAccess& write, const LoggedAccess& other);

}  // namespace ptmon::localizer::provenance
