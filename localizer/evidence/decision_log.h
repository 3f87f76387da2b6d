// Keeps the candidates that did not reach the report, for `pt-localize --explain`. Code that drops
// a candidate says so here, and the log notes the line that did.
#pragma once

#include <memory>
#include <mutex>

#include "common/model/finding.h"

namespace ptmon::localizer {

enum class Fate : uint8_t {
  kOutsideProgram,
  kImpossible,
  kConsequence,
  kMerged,
  kOutranked,
  kNotInSlice,
  kOverruled,  // it was inferred, and something else was observed
  kOnlyVotes,  // a statistical method has made it, while the other methods ran too
};

struct Decision {
  Finding candidate;
  Fate fate{};
  Origin origin;
};

// Copies share one log, and any thread may add to it. A default one is off, and keeps nothing.
class DecisionLog {
 public:
  static DecisionLog switched_on() {
    DecisionLog log;
    log.shared_ = std::make_shared<Shared>();
    return log;
  }

  [[nodiscard]] bool is_on() const { return shared_ != nullptr; }

  void drop(const Finding& candidate, Fate fate, Origin origin = Origin()) const {
    if (!is_on()) return;
    const std::scoped_lock lock(shared_->mutex);
    shared_->decisions.push_back({candidate, fate, origin});
  }

  // Call this once the analysis has ended.
  [[nodiscard]] std::span<const Decision> decisions() const {
    return is_on() ? shared_->decisions : std::span<const Decision>();
  }

 private:
  struct Shared {
    std::mutex mutex;
    std::vector<Decision> decisions;
  };

  std::shared_ptr<Shared> shared_;
};

}  // namespace ptmon::localizer
