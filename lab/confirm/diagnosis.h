// The cause of a failure, by reversing the suspect order in each direction.
#pragma once

#include <variant>

#include "lab/confirm/edges.h"
#include "lab/model/proof.h"

namespace ptmon::lab {

// Why a failure is no finding.
enum class Rejection : uint8_t {
  kNotRepeatable,
  kOwnWaits,      // the program gave up waiting for a thread that we held
  kNoOrderHelps,  // it fails whichever thread goes first
  kUnseenCause,   // the order matters, but not that of any traced accesses
};

struct Diagnosis {
  Proof proof;                      // without the counts of runs
  std::vector<Schedule> reversals;  // each of which passed
  std::vector<Hold> essentials;     // what puts the proof's accesses in their failing order
};

std::variant<Diagnosis, Rejection> diagnose(Trials& trials, const Failure& failure,
                                            const FactsOf& facts_of);

std::variant<Diagnosis, Rejection> diagnose_deadlock(Trials& trials, const Failure& failure);

}  // namespace ptmon::lab
