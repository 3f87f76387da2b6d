// Puts the suspects of one encounter between two threads together, as one finding.
#pragma once

#include "localizer/methods/first_failure/suspect.h"

namespace ptmon::localizer::first_failure {

class Story {
 public:
  Story(const Catalog& catalog, const AnalyzedRun& run, const Failure& failure,
        const AccessOrder& order, const Suspect& lead);

  // Whether it is part of the same bug. Its accesses are added if there is room.
  bool absorb(const Suspect& other);

  [[nodiscard]] int score() const { return lead_.score; }
  Finding finish();

 private:
  struct Entry {
    InferredAccess access;
    Access reported;
  };

  [[nodiscard]] size_t find(const InferredAccess& access) const;
  [[nodiscard]] Access reported(const Suspect& suspect, size_t index) const;
  [[nodiscard]] std::string advice() const;
  bool add(const Suspect& suspect);
  bool add(const FeedingVariable& variable, const std::vector<const InferredAccess*>& accesses);
  void add_second_variable();
  void add_consequence();
  [[nodiscard]] std::vector<size_t> in_failing_order() const;
  [[nodiscard]] std::string in_words(const Suspect& suspect) const;

  const Catalog& catalog_;
  const AnalyzedRun& run_;
  const Failure& failure_;
  const AccessOrder& order_;
  const Suspect& lead_;
  Kind kind_;
  std::string words_;
  std::vector<Entry> entries_;
  std::vector<std::pair<size_t, size_t>> orders_;
};

}  // namespace ptmon::localizer::first_failure
