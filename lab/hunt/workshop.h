// What a hunt and an isolation both work with.
#pragma once

#include "lab/hunt/calibration.h"
#include "lab/hunt/hunt.h"
#include "lab/hunt/search.h"

namespace ptmon::lab {

class Workshop {
 public:
  Workshop(const HuntOptions& options, Observer& observer);

  // Calibrates. Throws OutOfTime.
  Run first_trace(Probing probing = Probing::kTrace);

  // Writes the recipe and all the dumps, and returns the failing run's. `isolation` may be null.
  std::filesystem::path store(const Confirmed& confirmed, const Isolation* isolation = nullptr);

  [[nodiscard]] uint64_t elapsed() const;
  [[nodiscard]] uint64_t deadline() const { return start_ + options_.time; }

 private:
  const HuntOptions& options_;
  uint64_t start_;

 public:
  Tally tally;
  Runner runner;
  Trials trials;
  Calibration calibration;
};

}  // namespace ptmon::lab
