// The rounds of execution suppression. Each crash reveals a part of the corruption. With that part
// and all that depends on it left out, the run goes on to reveal more.
#pragma once

#include "lab/isolate/reordering.h"

namespace ptmon::lab {

// A run did not go as the one before it. The text says how, for the user.
struct Diverged {
  std::string how;
};

// A corruption, with what the run that revealed it knew.
struct Revealed {
  Corruption corruption;
  std::vector<Corruption> sources;
  Suppression suppression;
  std::vector<Corruption> rivals = {};  // the crash used them too, and they may be as wrong
};

struct Round {
  LastOperation fault;
  uint32_t thread = 0;
  Revealed direct;
  std::optional<Revealed> evident_source;
  std::optional<OrderVerdict> verdict;
};

// Whatever runs the program throws Diverged, and what Trials throws.
class SuppressionLoop {
 public:
  SuppressionLoop(Trials& trials, Schedule schedule)
      : trials_(trials), schedule_(std::move(schedule)) {}

  // Runs with all that has been revealed suppressed. False if that reveals nothing new.
  bool advance();

  [[nodiscard]] const std::vector<Round>& rounds() const { return rounds_; }
  // Whether the last run ended without a crash.
  [[nodiscard]] bool is_complete() const { return is_complete_; }

  // The last corruption revealed, among those whose suppression alone avoids the first crash. A
  // later crash may be another bug's, or come of leaving instructions out.
  std::optional<Revealed> find_root();

  // The first crash again, with the stacks of these steps.
  Trace crash_again(const std::vector<StepKey>& marks);

 private:
  Trace run(const SteppingConfig& stepping, const std::vector<StepKey>& marks = {});
  std::pair<Trace, Corruptions> examine(Trace crashed);
  bool avoids_first_crash(const Revealed& revealed);

  Trials& trials_;
  Schedule schedule_;
  std::vector<Suppression> suppressions_;
  std::vector<Round> rounds_;
  std::optional<std::pair<ThreadKey, SiteKey>> first_crash_;
  bool is_complete_ = false;
};

// The accesses from where the root got its value to the first crash: at most six, in order of time.
// `run` is one that ends in that crash.
std::vector<ProvenAccess> causal_chain_of(const Run& run, const Revealed& root, const Round& first);

}  // namespace ptmon::lab
