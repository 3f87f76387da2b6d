// The runs of one hunt, which share their time limits and their deadline.
#pragma once

#include <functional>
#include <string>

#include "lab/launch/runner.h"
#include "lab/model/run.h"
#include "lab/predict/trace.h"

namespace ptmon::lab {

// What the first runs have shown about the program. The fields are those of Trial.
struct Timing {
  uint64_t hold_timeout = 0;
  uint64_t hang_after = kNoLimit;
  uint64_t early_hang_after = kNoLimit;
  bool allows_virtual_time = false;
  std::set<SiteKey> usual_timeouts = {};
};

// Sleeps take their real time, and a hang must last as long as the user has said.
Trial real_time_trial(const Timing& timing, const Schedule& schedule, Ending expected);

// Whether two runs failed alike. One corruption may end in different signals.
bool is_same_failure(const Outcome& one, const Outcome& other);

// Completes a sentence that begins "the program": "died of SIGSEGV", "exited with status 3".
std::string describe(const Outcome& outcome);

struct OutOfTime {};

// Every run throws OutOfTime after the deadline, and what Runner throws.
class Trials {
 public:
  Trials(Runner& runner, std::function<void()> after_each)
      : runner_(runner), after_each_(std::move(after_each)) {}

  Run launch(Trial trial);
  Trace run(const Schedule& schedule, const std::vector<StepKey>& marks = {});
  Trace run_in_real_time(const Schedule& schedule, Ending expected,
                         const std::vector<StepKey>& marks = {});

  // Runs again for as long as the trace shows shared sites that the survey has missed.
  Trace run_thoroughly(const Schedule& schedule);

  Timing& timing() { return timing_; }
  // Applies to the later calls of `run` and `run_in_real_time`.
  void set_probing(Probing probing, SteppingConfig stepping = {}) {
    probing_ = probing;
    stepping_ = std::move(stepping);
  }
  void set_deadline(uint64_t deadline) { deadline_ = deadline; }
  void count_use_after_free(bool counts) { counts_use_after_free_ = counts; }
  [[nodiscard]] uint64_t count() const { return count_; }

 private:
  Trace trace(Trial trial, const std::vector<StepKey>& marks);

  Runner& runner_;
  std::function<void()> after_each_;
  Timing timing_;
  Probing probing_ = Probing::kTrace;
  SteppingConfig stepping_;
  uint64_t deadline_ = kNoLimit;
  uint64_t count_ = 0;
  bool counts_use_after_free_ = false;
};

}  // namespace ptmon::lab
