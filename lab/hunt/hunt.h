// A whole hunt, from the command to the dumps in its folder.
#pragma once

#include <optional>

#include "lab/hunt/observer.h"
#include "lab/launch/runner.h"
#include "lab/predict/code_facts.h"

namespace ptmon::lab {

// Times are nanoseconds.
struct HuntOptions {
  Subject subject;
  std::filesystem::path library;
  std::filesystem::path folder;
  uint64_t time = 0;
  std::optional<uint64_t> hang;
  uint64_t seed = 0;
  size_t companions = 0;  // of each kind
  CodeFacts::Options facts;
};

struct HuntResult {
  std::optional<std::filesystem::path> proof;  // the failing run's dump, if a bug is confirmed
  Tally tally;
};

// Both throw Error, as when the program fails in every order, and Interrupted.
HuntResult hunt(const HuntOptions& options, Observer& observer);
// One traced run. Returns its dump.
std::filesystem::path trace_once(const HuntOptions& options, Observer& observer);

}  // namespace ptmon::lab
