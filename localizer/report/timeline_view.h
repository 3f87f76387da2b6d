// What the text and JSON forms of a Timeline share.
#pragma once

#include <string>
#include <vector>

#include "localizer/finding.h"

namespace ptmon::localizer {

struct CountedPair {
  const Event* head;  // of the first instance
  const Event* tail;
  size_t count;
};

// The pairs of which debug registers or a trace caught both sides, in order of first occurrence.
std::vector<CountedPair> count_watched_pairs(const Timeline& run);

struct ThreadTrace {
  std::vector<const decoder::Path*> paths;
  std::vector<const decoder::Gap*> gaps;
  uint64_t instructions = 0;
  uint64_t blocks = 0;
};
ThreadTrace trace_of(const Timeline& run, const decoder::Thread& thread);

// Samples, the branch trace and missing binaries.
std::string hardware_as_text(const Catalog& catalog, const Timeline& run);

std::string milliseconds(const Timeline& run, uint64_t time);
std::string_view verdict_of(const Timeline& run);
uint64_t since_start(const Timeline& run, uint64_t time);
std::string name_of(const Catalog& catalog, const decoder::Object& object);
bool is_hardware_watch(const Timeline& run, const decoder::Watch& watch);
std::string subject_of(const Catalog& catalog, const Timeline& run, const decoder::Watch& watch);

}  // namespace ptmon::localizer
