// Tries one schedule after another, until a failure is confirmed.
#pragma once

#include "lab/confirm/confirm.h"
#include "lab/hunt/agenda.h"
#include "lab/hunt/observer.h"
#include "lab/hunt/pct.h"
#include "lab/predict/invariant_sites.h"

namespace ptmon::lab {

// What a search has seen, short of a confirmed bug.
struct Sightings {
  struct Failing {
    Outcome outcome;
    std::string errors;
  };

  std::optional<Run> passing;      // the first
  std::optional<Failing> failing;  // the first
  uint64_t failures = 0;
  std::map<Doubt, Outcome> doubts;
  std::optional<Outcome> unfinished;  // was being confirmed when the time ran out
};

class Search {
 public:
  struct Setup {
    uint64_t seed = 0;
    LeadSites leads;
    uint64_t deadline = 0;       // CLOCK_MONOTONIC
    uint64_t last_deadline = 0;  // for a confirmation that has begun
    bool infers_invariants = false;
  };

  Search(Trials& trials, CodeFacts& facts, Observer& observer, Tally& tally, Setup setup);

  // Nothing if the time runs out, or the program fails in every order.
  std::optional<Confirmed> run();

  [[nodiscard]] const Sightings& sightings() const { return sightings_; }

 private:
  void infer_invariants();
  Attempt choose();
  std::optional<Confirmed> make(const Attempt& attempt);
  ReadFacts facts_if_affordable(SiteKey read);
  void learn_from(const Attempt& attempt, const Trace& passing);
  std::optional<Confirmed> examine(const Attempt& attempt, Trace failing);
  std::optional<Confirmed> examine_silent_use();
  [[nodiscard]] bool can_afford(uint64_t spent) const;

  Trials& trials_;
  CodeFacts& facts_;
  Observer& observer_;
  Tally& tally_;
  Setup setup_;
  uint64_t start_;
  InvariantSites invariants_;
  Agenda agenda_;
  RandomSchedules random_;
  Sightings sightings_;
  std::optional<Attempt> silent_use_;  // a passing run in which freed memory was used
  bool has_seen_clean_run_ = false;    // and one in which none was
  std::set<std::tuple<Ending, int, SiteKey>> examined_;
  uint64_t time_on_predicting_ = 0;
  uint64_t time_on_doubts_ = 0;
  uint64_t time_on_facts_ = 0;
};

}  // namespace ptmon::lab
