// The numbers that a thread's values had at a moment of its past. A recorded call shows its
// argument or its result, and the dump shows the registers. In
//
//   c = next(); c->hits++; lock(&c->mutex);
//
// the recorded lock gives `c`, and so the address of the store before it. Such a fact holds
// backward and forward in time, as long as the instruction that made the value did not run again.
#pragma once

#include "localizer/inference/paths/history.h"

namespace ptmon::inference::paths {

struct Number {
  uint64_t value = 0;
  bool is_guess = false;  // it rests on memory as it is in the dump
};

class Values {
 public:
  explicit Values(History& history);

  void add_fact(x86::Term term, uint64_t number, uint32_t waypoint);

  // Makes the history's Activations answer for that moment.
  void go_to(const Moment& moment);
  std::optional<Number> number(x86::Term term, const Moment& moment);

  // Like `number`, but only if a register or a record showed the value itself.
  std::optional<uint64_t> shown(x86::Term term, const Moment& moment);

  // Where a pointer is a base plus an unknown index, or moves in a loop, that base.
  std::optional<Number> base_of(x86::Term pointer, const Moment& moment);

 private:
  struct Fact {
    uint32_t waypoint;
    uint64_t number;
  };

  void learn_from_call(const BasicBlock& block, const decoder::Call& call, uint32_t waypoint);
  std::optional<uint64_t> look_up(x86::Activation& activation, x86::NodeId node,
                                  const Moment& moment);
  std::optional<uint64_t> find_base(x86::Term pointer, int depth);

  History& history_;
  std::map<std::pair<const x86::Activation*, x86::NodeId>, std::vector<Fact>> facts_;  // in order
};

}  // namespace ptmon::inference::paths
