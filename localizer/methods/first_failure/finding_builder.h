// One bad interleaving of two threads matches several candidates, on the variables that both
// touch. This puts them together as one finding.
#pragma once

#include "localizer/methods/first_failure/candidate.h"

namespace ptmon::localizer::first_failure {

// The finding that one scored and assessed candidate would be by itself.
Finding finding_of(const Catalog& catalog, const AnalyzedRun& run, const Candidate& candidate);

class FindingBuilder {
 public:
  FindingBuilder(const Catalog& catalog, const AnalyzedRun& run, const AccessOrder& order,
                 const Candidate& lead);

  // Whether it is part of the same bug. Its accesses are added if there is room.
  bool absorb(const Candidate& other);

  [[nodiscard]] int score() const { return lead_.deduction.score; }
  Finding finish();

 private:
  struct Entry {
    InferredAccess access;
    Access reported;
  };

  [[nodiscard]] size_t find(const InferredAccess& access) const;
  bool add(const Candidate& candidate);
  bool add(const SliceVariable& variable, const std::vector<const InferredAccess*>& accesses);
  void add_second_variable();
  void add_consequence();
  [[nodiscard]] std::vector<size_t> in_failing_order() const;

  const Catalog& catalog_;
  const AnalyzedRun& run_;
  const AccessOrder& order_;
  const Candidate& lead_;
  Finding finding_;
  std::vector<Entry> entries_;
  std::vector<std::pair<size_t, size_t>> orders_;
};

}  // namespace ptmon::localizer::first_failure
