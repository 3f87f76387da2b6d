// Backward slices: from a failure to the reads of memory that another thread could have written.
//
// The method is ConSeq's, from chapter 4 of Wei Zhang's dissertation "Improving Concurrent Software
// Reliability via an Effect-Oriented Approach". A race tends to be only a few dependences away from
// the failure that it causes, so a short slice from the failure usually holds the racing read.
//
// The caller adds what failed: an address, a divisor, the arguments of a call, or the branches that
// led to an assertion. `run` follows data dependences in each function's ValueGraph, and control
// dependences in its graph of blocks. It goes up into callers and down into callees through
// Activations. A load from the stack leads on to the stores into that variable. Any other load of
// writable memory is a result, and leads on to its own address.
//
// Each read has a distance, which says how loosely the failure depends on it. The nearest come
// first, and the inference trusts them most. Copies, arithmetic, arguments and results add nothing.
// A branch adds kThroughBranch, and the step from a read to its pointer adds kThroughPointer. In
//
//     if (enabled) total = config->table->size;      // faults on reading `size`
//
// the read of `table` has distance 0 and that of `config` 3. The read of `enabled` has the distance
// that the caller gave to the deciding branches, usually 1, and a branch around that one adds 1
// more. A Route counts the same dependences by kind.
//
// A slice may be too wide, since it ignores which path was taken. It may be too narrow, since it
// stops at the runtime, at a limit on distance and at a limit on effort. So a slice only proposes
// candidates, and is never itself the evidence of a race. A Slicer runs offline, once, on one
// thread.
#pragma once

#include <queue>
#include <set>
#include <vector>

#include "analysis/x86/activation.h"

namespace ptmon::x86 {

// How many dependences of each kind lie between a read and the failure.
struct Route {
  uint8_t pointers = 0;  // the read gave only the address of a nearer read
  uint8_t guards = 0;    // it decided only whether the nearer code ran at all
  uint8_t choices = 0;   // it decided only which of several values the nearer code got
};

struct SlicedRead {
  Point point;                    // a load, or a call that reads through an argument
  std::vector<uint64_t> callers;  // addresses inside the calls that led there, innermost first
  std::optional<uint64_t> address;
  uint16_t size = 0;
  unsigned distance = 0;  // 0 for a value that the failure used as it was read

  // For a read of a stack variable: its function, and its offset from the stack pointer on entry.
  std::optional<Point> stack_owner;
  int64_t stack_offset = 0;

  Route route = {};
  Term pointer = {};  // valid as long as the Activations are
};

class Slicer {
 public:
  // What a dependence of each kind adds to the distance.
  static constexpr unsigned kThroughBranch = 1;
  static constexpr unsigned kThroughPointer = 3;

  // A step is one value that is followed, or a few instructions that are searched for a store.
  struct Effort {
    size_t most_steps;
    size_t most_reads;
  };
  static constexpr Effort kFullEffort{150'000, 160};

  explicit Slicer(Activations& activations, Effort effort = kFullEffort)
      : activations_(activations), effort_(effort) {}

  // The route from the failure to whatever is added next.
  void set_route(Route route) { route_ = route; }

  void add_value(Term term, unsigned distance);

  // What made an instruction fault: its address, its divisor or its target.
  void add_operands(Activation& activation, Function::Index index, unsigned distance,
                    bool is_address_sound = false);
  void add_arguments(Activation& activation, Function::Index call, unsigned distance);
  // What a memcpy read in order to write to `address`, or else to its start.
  void add_copy_source(Activation& activation, Function::Index call,
                       std::optional<uint64_t> address, unsigned distance);
  void add_result(Activation& callee, Reg reg, unsigned distance);

  // Both return whether there was any branch to follow.
  bool add_deciding_branches(Activation& activation, Function::Index index, unsigned distance);
  bool add_loop_exits(Activation& activation, Function::Index index, unsigned distance);

  // The reads in the slice, nearest first.
  std::vector<SlicedRead> run();
  // Whether `run` stopped at its limit, with more to follow.
  [[nodiscard]] bool was_cut_short() const { return !queue_.empty(); }

 private:
  struct Item {
    unsigned distance;
    size_t arrival;
    Term term;
    std::optional<Function::Index> branch;  // instead of the term's value
    Route route;

    bool operator<(const Item& other) const {
      return std::tie(distance, arrival) > std::tie(other.distance, other.arrival);
    }
  };

  void add_branch(Activation& activation, Function::Index branch, unsigned distance);
  void follow_branch(Activation& activation, Function::Index branch, unsigned distance);
  void follow(const Term& term, unsigned distance);
  void follow_merge(Activation& activation, const Node& node, unsigned distance);
  void follow_result(Activation& activation, const Node& node, unsigned distance);
  void follow_library_result(Activation& activation, Function::Index call, unsigned distance);
  void follow_load(Activation& activation, const Node& node, unsigned distance);
  void follow_stores_into(Activation& writer, const Term& variable, uint16_t size,
                          unsigned distance);
  void read_through(Activation& activation, Function::Index index, Value pointer, uint16_t size,
                    unsigned distance);

  Activations& activations_;
  Effort effort_;
  size_t steps_ = 0;
  size_t search_steps_ = 0;  // left for the stores to the stack variable that is being followed
  std::priority_queue<Item> queue_;
  size_t arrivals_ = 0;
  Route route_;
  std::set<std::tuple<const Activation*, bool, uint32_t, bool>> followed_;
  std::set<std::tuple<const Activation*, const Activation*, int64_t, bool>> searched_;
  std::vector<SlicedRead> reads_;
};

}  // namespace ptmon::x86
