// The first runs of a hunt: they find the shared sites, and how long the program takes.
#pragma once

#include "lab/confirm/trials.h"
#include "lab/hunt/observer.h"

namespace ptmon::lab {

class Calibration {
 public:
  // `hang` is the user's limit, if there is one. `time` is that of the whole hunt.
  Calibration(Runner& runner, Trials& trials, Observer& observer, std::optional<uint64_t> hang,
              uint64_t time)
      : runner_(runner), trials_(trials), observer_(observer), hang_(hang), time_(time) {}

  // In this order. All throw Error and OutOfTime.
  void run_natively();
  void survey();
  // Gives the trials their pace, and returns a run in the plainest order.
  Run trace(Probing probing);
  // Lets the trials skip sleeps, if the program behaves the same.
  void try_haste(const Outcome& traced);

  [[nodiscard]] const Outcome& native_outcome() const { return native_; }

 private:
  [[nodiscard]] uint64_t limit_under_probes() const;
  void learn_pace(const Run& traced);

  Runner& runner_;
  Trials& trials_;
  Observer& observer_;
  std::optional<uint64_t> hang_;
  uint64_t time_;
  Outcome native_;
  uint64_t native_time_ = 0;  // 0 if it did not end
};

}  // namespace ptmon::lab
