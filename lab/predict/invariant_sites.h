// Inferred failure sites, as in ConSeq: where the program has no assertion, an invariant of the
// passing runs stands in for one. A read is such a site if an invariant speaks of what it reads.
#pragma once

#include <map>
#include <set>

#include "lab/predict/code_facts.h"

namespace ptmon::lab {

class InvariantSites {
 public:
  // `runs` are passing runs. Those made with Probing::kValues also give functions' invariants.
  explicit InvariantSites(const std::vector<Run>& runs = {}) {
    infer_at_reads(runs);
    infer_at_functions(runs);
  }

  void add_to(SiteKey read, ReadFacts& facts) const;

 private:
  void infer_at_reads(const std::vector<Run>& runs);
  void infer_at_functions(const std::vector<Run>& runs);

  std::map<SiteKey, UsualValues> usual_;
  std::set<SiteKey> related_;
};

}  // namespace ptmon::lab
