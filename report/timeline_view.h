// What the text and JSON forms of a Timeline share.
#pragma once

#include <string>
#include <vector>

#include "localizer/evidence/accesses.h"

namespace ptmon::report {

struct CountedPair {
  const Event* head;  // of the first instance
  const Event* tail;
  size_t count;
};

// The pairs of which debug registers or a trace caught both sides, in order of first occurrence.
std::vector<CountedPair> count_watched_pairs(const AnalyzedRun& run);

struct ThreadTrace {
  std::vector<const Path*> paths;
  std::vector<const Gap*> gaps;
  uint64_t instructions = 0;
  uint64_t blocks = 0;
};
ThreadTrace trace_of(const AnalyzedRun& run, const Thread& thread);

// Samples, the branch trace and missing binaries.
std::string hardware_as_text(const Catalog& catalog, const AnalyzedRun& run);

std::string milliseconds(const AnalyzedRun& run, uint64_t time);
std::string_view verdict_of(const AnalyzedRun& run);
uint64_t since_start(const AnalyzedRun& run, uint64_t time);
std::string name_of(const Catalog& catalog, const Object& object);
bool is_hardware_watch(const AnalyzedRun& run, const Watch& watch);
std::string subject_of(const Catalog& catalog, const AnalyzedRun& run, const Watch& watch);

}  // namespace ptmon::report
