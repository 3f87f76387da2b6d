// Values across calls. An Activation is one call of a function, whether it is still on the stack,
// has returned, or is hypothetical. Activations links them into a tree of calling contexts, and
// evaluates their symbolic values with the registers and the memory of a dump.
#pragma once

#include <deque>
#include <functional>
#include <map>
#include <optional>
#include <span>
#include <vector>

#include "analysis/x86/address_space.h"
#include "analysis/x86/stack.h"
#include "analysis/x86/value_graph.h"

namespace ptmon::x86 {

struct Activation {
  struct Link {
    Activation* activation;
    Function::Index call;
  };

  Point point;  // for a frame on the stack, where it stands
  bool is_on_stack = false;
  bool knows_callers = false;
  unsigned depth = 0;  // calls away from a frame or a starting point
  std::vector<Link> callers;
  std::map<Function::Index, Activation*> callees;
  std::map<NodeId, std::optional<uint64_t>> numbers;

  [[nodiscard]] const Function& function() const { return *point.function; }
  [[nodiscard]] const ValueGraph& values() const { return point.function->values(); }
};

// A symbolic value in one calling context.
struct Term {
  Activation* activation;
  Value value;

  [[nodiscard]] const Node& node() const { return activation->values().node(value.node); }
};

class Activations {
 public:
  // Unoptimized C++ needs this many calls to reach the pointer inside a smart pointer.
  static constexpr unsigned kUsualDepth = 14;

  explicit Activations(const AddressSpace& space, unsigned deepest = kUsualDepth,
                       size_t most = 4000)
      : space_(space), deepest_(deepest), most_(most) {}

  // An Activation for each frame; null for those in the runtime or in unknown code. `read` gives
  // the stack as it was at that moment.
  std::vector<Activation*> add_stack(std::span<const Frame> frames, const ReadWord& read);

  // A call of which nothing is known, except perhaps its stack pointer on entry.
  Activation& add(const Point& point, std::optional<uint64_t> entry_stack = std::nullopt);

  // The callee of a frame's call, even through a pointer. Nothing if the callee is in the runtime.
  std::optional<Point> target_of(const Frame& frame);

  // Null if the callee is in the runtime, is unknown, or lies too deep.
  Activation* callee(Activation& caller, Function::Index call);

  // The real caller where it is known, else the few calls that the module's code has.
  std::span<const Activation::Link> callers(Activation& activation);

  // What a call may return in `reg`, and the instructions that return it.
  std::vector<std::pair<Term, Function::Index>> results(Activation& callee, Reg reg);

  // The same value where it arose: in the caller that passed it, or the callee that returned it.
  Term origin(Term term);

  std::optional<Term> step_toward_origin(const Term& term);

  // Forgets the numbers that were worked out. From now on, `facts` is asked first for each.
  using Facts = std::function<std::optional<uint64_t>(Activation&, NodeId)>;
  void start_over(Facts facts);

  // The term's concrete value. Memory is read as it is now, so a value that was loaded earlier may
  // have changed since.
  std::optional<uint64_t> number(Term term);

  [[nodiscard]] const AddressSpace& space() const { return space_; }

 private:
  std::optional<Point> target_of(Activation& caller, Function::Index call);
  std::optional<uint64_t> compute(Activation& activation, const Node& node);
  std::optional<uint64_t> load(Activation& activation, const Node& node);
  std::optional<uint64_t> result(Activation& activation, const Node& node);
  std::optional<uint64_t> entry_value(Activation& activation, Reg reg);
  std::optional<uint64_t> merged(Activation& activation, const Node& node);

  const AddressSpace& space_;
  unsigned deepest_;
  size_t most_;
  std::deque<Activation> all_;
  Facts facts_;
  std::vector<Activation*> numbered_;
  unsigned recursion_ = 0;
};

}  // namespace ptmon::x86
