// Backward slices: from a failure, through data, branches, callers and callees, to the reads of
// memory that another thread could have written. A slice may be too wide or too narrow, so it is
// never itself the evidence of a race.
#pragma once

#include <queue>
#include <set>
#include <vector>

#include "analysis/x86/activation.h"

namespace ptmon::x86 {

// What lies between a read and the failure.
struct Route {
  uint8_t pointers = 0;  // it gave only the address of a nearer read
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
  // What a step of each kind adds to the distance.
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

  // Of whatever is added next.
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

  // Nearest first.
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
