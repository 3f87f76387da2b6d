// Writes Timelines in a short notation, for tests of the localizer.
#pragma once

#include <map>
#include <memory>
#include <string>
#include <vector>

#include "localizer/evidence/accesses.h"
#include "localizer/methods/access_pairs/comparison.h"

namespace ptmon::testing {

// A run is a list of words, in order of time:
//   1Wxa   thread 1 writes variable x at site a. R reads, L locks, U unlocks, and A and F
//          allocate and free the block at x.
//   1+     thread 1 begins its next loop iteration
//   1>2    thread 1 creates thread 2;  1<2  thread 1 joins thread 2
// Each variable is watched under a plan from start to end, until a test says otherwise.
class RunBuilder {
 public:
  AnalyzedRun run(const std::string& words);
  localizer::PassingRuns passing(const std::vector<std::string>& runs);
  static localizer::PassingRuns passing(std::vector<AnalyzedRun> runs);

  // Marks a variable as read on the way to the failure.
  void feed_failure(AnalyzedRun& run, char variable, unsigned distance = 0);

  // As "Wa", or "(Wa)" for an access that did not run.
  [[nodiscard]] std::string text_of(const ptmon::Access& access) const;
  [[nodiscard]] std::string text_of(const ptmon::Finding& finding) const;

  SiteId site(char name);
  LocationId location(char name);
  [[nodiscard]] const Catalog& catalog() const { return catalog_; }

 private:
  Catalog catalog_;
};

}  // namespace ptmon::testing
