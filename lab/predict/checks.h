// Why an order that was not seen might fail.
#pragma once

#include <optional>
#include <string_view>

#include "lab/predict/pairs.h"

namespace ptmon::lab {

struct Suspicion {
  std::string_view check;
  int rank = 0;  // the lower, the sooner it is tried
};

// Each check judges one pair, and returns nothing if it sees no harm in that order.
class Checks {
 public:
  Checks(const Trace& trace, const Ordering& ordering, const FactsOf& facts_of)
      : trace_(trace), ordering_(ordering), facts_of_(facts_of) {}

  // The gravest result of the checks below. Failing those, "reversal" if the order is a new one.
  [[nodiscard]] std::optional<Suspicion> judge(const Pair& pair) const;

  // ConMem: null dereference, uninitialized read, dangling pointer, overflow.
  [[nodiscard]] std::optional<Suspicion> memory_error(const Pair& pair) const;
  // ConSeq: a read that leads to a failure site gets another value.
  [[nodiscard]] std::optional<Suspicion> critical_read(const Pair& pair) const;
  // ConSeq again: a read gets a value that breaks an invariant, or may do so.
  [[nodiscard]] std::optional<Suspicion> broken_invariant(const Pair& pair) const;
  // `first` comes between `then` and an earlier access of its thread, as in no serial order.
  [[nodiscard]] std::optional<Suspicion> unserializable(const Pair& pair) const;

  // ConSeq's Algorithm 1: whether the value of `first` can reach the read `then`.
  [[nodiscard]] bool can_supply(const Pair& pair) const;

 private:
  // The read of the pair, if the order could give it another value than it had; else kNoEvent.
  [[nodiscard]] uint32_t changed_read(const Pair& pair) const;
  // The event whose value the changed read would get, or kNoEvent if that is not known.
  [[nodiscard]] uint32_t new_source(const Pair& pair, uint32_t read) const;
  [[nodiscard]] bool reads_uninitialized(const Pair& pair) const;
  [[nodiscard]] bool spans_another_variable(const Pair& pair) const;

  const Trace& trace_;
  const Ordering& ordering_;
  const FactsOf& facts_of_;
};

}  // namespace ptmon::lab
