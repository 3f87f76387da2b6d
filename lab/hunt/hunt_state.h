// What a hunt and an isolation both keep from their first run to their last.
#pragma once

#include "lab/confirm/confirm.h"
#include "lab/hunt/hunt.h"

namespace ptmon::lab {

// Whatever runs the program throws Error, Interrupted and OutOfTime.
class HuntState {
 public:
  HuntState(const HuntOptions& its_options, Observer& its_observer);

  // Runs the program natively, surveys it for shared sites, and traces it oldest thread first.
  // Sets the trials' time limits from those runs, and returns the traced one.
  Run calibrate(Probing probing = Probing::kTrace);
  // Lets the trials skip sleeps, unless that makes the program fail where `traced` passed.
  void try_virtual_time(const Outcome& traced);

  // Writes the replay file and all the dumps, and returns the path of the failing run's dump.
  std::filesystem::path store(const Confirmed& confirmed, const Isolation* isolation = nullptr);

  [[nodiscard]] uint64_t elapsed() const { return os::now() - start; }
  [[nodiscard]] uint64_t deadline() const { return start + options.time; }

  const HuntOptions& options;
  Observer& observer;
  const uint64_t start = os::now();
  HuntCounts counts;
  Runner runner;
  Trials trials;
  CodeFacts facts;
  Outcome native_outcome;

 private:
  void run_natively();
  void survey();
  void learn_timing(const Run& traced);
  void write_companions(const Confirmed& confirmed, uint64_t run_id);

  uint64_t hang_ = 0;         // --hang, or its default
  uint64_t native_time_ = 0;  // 0 if the native run did not end
};

}  // namespace ptmon::lab
