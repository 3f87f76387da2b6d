// A bug, as plain data. It holds no English: each method says in types what it found and why, and
// only report/ puts that into words.
#pragma once

#include "common/model/deduction.h"
#include "common/model/interleaving.h"
#include "common/model/statistics.h"

namespace ptmon {

enum class Method : uint8_t {
  kFirstFailure,
  kAccessPairs,
  kLifetime,
  kLockCycle,
  kRecovery,
  kHunt,
  kSuppression,
  kPatterns,
  kInvariants,
  kFalcon,
  kProvenance,
};

enum class Evidence : uint8_t { kInferred, kObserved, kConfirmed };  // weakest first

// How a location bears on a failure, closest first.
enum class Relevance : uint8_t { kNearInSlice, kInSlice, kPlanned, kUnrelated };

// A rule of evidence that is not met; see localizer/evidence/rules.h.
enum class Shortfall : uint8_t {
  kNoExplanation,
  kSynchronized,
  kNoSignOfRunning,
  kPerhapsOtherObject,
  kImpossibleOrder,
};

// What the passing runs say about the failing order.
struct PassingEvidence {
  struct Order {
    Access first;
    Access then;
    size_t runs = 0;
  };

  size_t witnesses = 0;  // runs that could have shown the failing order, and did not
  bool were_sampled = false;
  std::vector<Order> instead = {};
};

// How often, in the life of the process, probes saw the two racing sites meet on one address.
struct Recurrence {
  uint64_t count = 0;
  uint64_t unlocked = 0;
  uint64_t overlapped = 0;
  uint64_t age = 0;  // of the first time, in nanoseconds before the dump
  bool is_on_failing_object = true;
  bool is_past = false;  // the finding shows an earlier meeting, and not the failing access itself
};

// What `ptmon hunt` or `ptmon isolate` did to the program.
struct Experiment {
  size_t failing_runs = 0;
  std::string found_by;  // what suggested the order
  std::optional<format::Isolation> isolation;
};

// What ranking has found out by comparing findings.
struct Standing {
  bool is_tied = false;  // with another finding, for the first place of its failure
  size_t failures = 1;
  std::vector<size_t> groups;  // of the failures that showed it
};

struct Finding {
  static constexpr size_t kMostAccesses = 6;

  std::vector<Method> methods;  // the first has made it, and the others agree
  std::string dump;
  Evidence evidence = Evidence::kObserved;
  std::vector<Access> accesses = {};  // in the failing order
  std::vector<Interleaving> interleavings = {};
  Relevance relevance = Relevance::kNearInSlice;
  std::vector<Shortfall> shortfalls = {};  // with any, it is only a suspect

  std::optional<Deduction> deduction = {};
  PassingEvidence passing = {};
  std::optional<Recurrence> recurrence = {};
  Experiment experiment = {};
  Statistics statistics = {};
  Standing standing = {};
  Origin origin = Origin();  // where its method proposed it

  [[nodiscard]] BugKind kind() const { return classify(interleavings); }
  [[nodiscard]] bool is_in_slice() const { return relevance <= Relevance::kInSlice; }

  // Whether the lab has stored a run that `ptmon replay` can repeat.
  [[nodiscard]] bool is_from_lab() const {
    return evidence == Evidence::kConfirmed || experiment.isolation;
  }
};

// A finding whose accesses are those of one interleaving.
inline Finding propose(Method method, std::string dump, Interleaving interleaving,
                       Origin origin = Origin()) {
  return {.methods = {method},
          .dump = std::move(dump),
          .accesses = interleaving.accesses,
          .interleavings = {std::move(interleaving)},
          .origin = origin};
}

}  // namespace ptmon
