#include "lab/predict/code/propagation.h"

#include <algorithm>
#include <queue>

#include "common/binary/library_calls.h"
#include "lab/predict/code/call_meaning.h"
#include "lab/predict/code/value_part.h"

namespace ptmon::lab::code {
namespace {

constexpr unsigned kStepsToIndex = 3;
constexpr unsigned kStepsToLoopExit = 2;
constexpr unsigned kMostCrossings = 10;  // from one function into another
constexpr size_t kMostVisits = 600;      // nearest first, so what is left out is far

class Propagation {
 public:
  Propagation(Program& program, unsigned most_steps) : program_(program), most_steps_(most_steps) {}

  ReadFacts run(Program::Place read) {
    start(read);
    for (size_t visits = 0; visits < kMostVisits && !queue_.empty();) {
      const Item item = queue_.top();
      queue_.pop();
      const Reach& reach = item.reach;
      if (!visited_.emplace(reach.frame, item.is_branch, item.id, reach.part).second) continue;
      ++visits;
      if (item.is_branch) {
        follow_branch(reach, item.id);
        continue;
      }
      for (const Use& use : uses(reach).of(item.id)) follow_use(reach, use);
    }
    return facts_;
  }

 private:
  using Index = x86::Function::Index;

  // A function that the value has reached, and the way it came.
  struct Frame {
    const x86::Function* function = nullptr;
    std::optional<Index> origin = {};  // the read, or the call that it is inside
    const Frame* caller = nullptr;     // if the value came in as an argument
    Index call = 0;

    auto operator<=>(const Frame&) const = default;
  };

  struct Reach {
    const Frame* frame = nullptr;
    Part part = Part::kNone;
    unsigned steps = 0;
    unsigned crossings = 0;

    [[nodiscard]] const x86::Function& function() const { return *frame->function; }
    [[nodiscard]] Reach after_step(Part now) const { return {frame, now, steps + 1, crossings}; }
    [[nodiscard]] Reach in(const Frame* other) const { return {other, part, steps, crossings + 1}; }
  };

  struct Item {
    Reach reach;
    uint32_t id = 0;  // of a node, or the index of a branch
    bool is_branch = false;
    size_t arrival = 0;

    bool operator<(const Item& other) const {
      return std::tie(reach.steps, reach.crossings, arrival) >
             std::tie(other.reach.steps, other.reach.crossings, other.arrival);
    }
  };

  const Frame* frame_of(const Frame& frame) { return &*frames_.insert(frame).first; }
  const Uses& uses(const Reach& reach) { return program_.uses(reach.function()); }

  [[nodiscard]] bool is_too_far(const Reach& reach) const {
    const unsigned most = std::max(most_steps_, reach.part == Part::kNone ? 1 : kStepsToIndex);
    return reach.steps > most || reach.crossings > kMostCrossings;
  }

  void add(const Reach& reach, uint32_t id, bool is_branch = false) {
    if (is_too_far(reach)) return;
    queue_.push({reach, id, is_branch, arrivals_++});
    if (!is_branch) reached_.emplace(reach.frame, id);
  }

  void note(std::optional<FailureSite> site, unsigned steps) {
    if (!site || steps > most_steps_) return;
    if (facts_.feeds && std::pair(*facts_.feeds, facts_.distance) <= std::pair(*site, steps))
      return;
    facts_.feeds = site;
    facts_.distance = steps;
  }

  void note_address(const Reach& reach) {
    facts_.is_dereferenced |= reach.part <= Part::kEither;
    if (reach.part != Part::kWhole) note_length(reach);
  }

  void note_length(const Reach& reach) {
    facts_.is_index |=
        reach.part != Part::kBase && reach.part != Part::kNone && reach.steps <= kStepsToIndex;
  }

  void start(Program::Place read) {
    const x86::Function& function = *read.function;
    const x86::Instruction& instruction = function.instruction(read.index);
    Reach reach{frame_of({&function, read.index}), Part::kNumber};
    const std::string_view symbol = function.image().import_reached_by(instruction);
    if (function.calls(read.index) && !symbol.empty()) {
      note(program_.call_at(read).meaning.site, 1);
      if (x86::effect_of(symbol) != x86::CallEffect::kCopies) {
        return follow_result(reach, read.index, format::kRax);
      }
      reach.part = Part::kWhole;
      return follow_store(reach, function.values().before(read.index, format::kRdi));
    }
    const auto value = function.values().loaded(read.index);
    if (!value || is_fixed(*value)) return;
    if (instruction.load() != nullptr && instruction.load()->size >= 8) reach.part = Part::kWhole;
    add(reach, value->node);
  }

  void follow_use(const Reach& reach, const Use& use) {
    const auto reg = static_cast<x86::Reg>(use.which);
    switch (use.kind) {
      case Use::Kind::kInput: return follow_input(reach, use.where, use.which);
      case Use::Kind::kAddress: return note_address(reach);
      case Use::Kind::kCount: return note_length(reach);
      case Use::Kind::kStored: return follow_store_at(reach, use.where);
      case Use::Kind::kCondition:
        return add({reach.frame, Part::kNone, reach.steps, reach.crossings}, use.where, true);
      case Use::Kind::kArgument: return follow_argument(reach, use.where, reg);
      case Use::Kind::kReturned: return follow_return(reach, reg);
    }
  }

  void follow_input(const Reach& reach, x86::NodeId id, uint32_t which) {
    const x86::Node& node = reach.function().values().node(id);
    Reach next = reach;
    next.part = part_in(reach.function(), node, which, reach.part);
    if (node.kind == x86::Node::Kind::kLoad && which == 0) ++next.steps;
    // A comparison is part of its branch.
    if (node.kind == x86::Node::Kind::kCompute && node.reg != x86::kFlags) {
      const auto is_other = [&](x86::Value input) {
        return !is_fixed(input) && !reached_.contains({reach.frame, input.node});
      };
      // setcc reads its register only to keep the upper bytes.
      const bool sets_byte = reach.function().instruction(node.instruction).destination.size == 1;
      if (!sets_byte && std::any_of(node.inputs.begin(), node.inputs.end(), is_other)) ++next.steps;
    }
    add(next, id);
  }

  void follow_store_at(const Reach& reach, Index index) {
    const auto& store = reach.function().values().store(index);
    if (store && store->address.node != x86::ValueGraph::kStack)
      follow_store(reach, store->address);
  }

  // Finds the loads that name the place as the store does: in this function, in a caller that
  // passed the pointer, or anywhere in the module for a global.
  void follow_store(const Reach& stored, x86::Value address) {
    const Reach reach = stored.after_step(stored.part);
    if (is_too_far(reach) || !stores_.emplace(reach.frame, address, reach.part).second) return;
    for (const x86::NodeId load : uses(reach).loads_from(address)) add(reach, load);
    const x86::Function& function = reach.function();
    if (const auto variable = address_in(function.image(), address)) {
      for (const x86::Function* user : program_.users_of(function.image(), *variable)) {
        if (user == &function) continue;
        Reach there = reach.in(frame_of({user}));
        there.part = Part::kNone;
        for (const x86::NodeId load : uses(there).loads_from(address)) add(there, load);
      }
    }
    const x86::Node& base = function.values().node(address.node);
    if (base.kind != x86::Node::Kind::kEntry || is_fixed(address)) return;
    for (const auto& [frame, call] : calls_into(*reach.frame)) {
      const x86::Value passed = frame->function->values().before(call, base.reg);
      if (passed.node != x86::ValueGraph::kStack) continue;
      const Reach there = stored.in(frame);
      for (const x86::NodeId load : uses(there).loads_from(passed.plus(address.offset))) {
        add(there, load);
      }
    }
  }

  void follow_argument(const Reach& reach, Index call, x86::Reg reg) {
    const auto& [callee, meaning, is_of_failure_function, is_tail_call] =
        program_.call_at({&reach.function(), call});
    const bool is_argument = (meaning.arguments & x86::bit(reg)) != 0;
    if (is_argument && is_of_failure_function) {
      note(FailureSite::kNamed, reach.steps + 1);
    }
    if (callee != nullptr) {
      return add(reach.in(frame_of({callee, std::nullopt, reach.frame, call})),
                 x86::ValueGraph::entry_node(reg));
    }
    if (!is_argument) return;
    if ((meaning.pointers & x86::bit(reg)) != 0) note_address(reach);
    if ((meaning.lengths & x86::bit(reg)) != 0) note_length(reach);
    if (meaning.site != FailureSite::kLoop) note(meaning.site, reach.steps + 1);
    if (!meaning.computes_result) return;
    follow_result(reach.after_step(Part::kNone), call,
                  reg < x86::kXmm0 ? x86::Reg{format::kRax} : x86::kXmm0);
  }

  void follow_result(const Reach& reach, Index call, x86::Reg reg) {
    if (is_too_far(reach)) return;
    if (program_.call_at({&reach.function(), call}).is_tail_call) return follow_return(reach, reg);
    if (const auto result = uses(reach).result_of(call, reg)) add(reach, *result);
  }

  void follow_return(const Reach& reach, x86::Reg reg) {
    if (is_too_far(reach) || !returns_.emplace(reach.frame, reg, reach.part).second) return;
    if (reg == format::kRax && program_.is_main(reach.function())) {
      note(FailureSite::kExitStatus, reach.steps + 1);
    }
    for (const auto& [frame, call] : calls_into(*reach.frame)) {
      follow_result(reach.in(frame), call, reg);
    }
  }

  // The call that the value came in by, or else any.
  std::vector<std::pair<const Frame*, Index>> calls_into(const Frame& frame) {
    if (frame.caller != nullptr) return {{frame.caller, frame.call}};
    std::vector<std::pair<const Frame*, Index>> calls;
    for (const auto& [caller, call] : program_.callers_of(*frame.function)) {
      calls.emplace_back(frame_of({caller, frame.origin ? std::optional(call) : std::nullopt}),
                         call);
    }
    return calls;
  }

  // An optimizer copies a loop's first test out of the loop, and a run may make only that one.
  bool decides_loop(const x86::Function& function, Index origin, Index branch) {
    if (program_.leaves_loop_around({&function, origin}, branch)) return true;
    if (function.block_of(origin) != function.block_of(branch)) return false;
    const uint64_t callee = function.instruction(origin).target;
    const auto address = function.values().load_address(origin);
    const auto is_copy = [&](Index other) {
      return callee != 0 ? function.instruction(other).target == callee
                         : address && function.values().load_address(other) == address;
    };
    for (const auto id : program_.control(function).decided_by(function.block_of(branch))) {
      const x86::Function::Block& block = function.blocks()[id];
      for (Index index = block.first; index <= block.last; ++index) {
        if (is_copy(index) && program_.leaves_loop_around({&function, index}, block.last)) {
          return true;
        }
      }
    }
    return false;
  }

  void follow_branch(const Reach& condition, Index branch) {
    const Reach reach = condition.after_step(Part::kNone);
    const x86::Function& function = reach.function();
    const x86::ControlDependence& control = program_.control(function);
    const x86::Function::BlockId block = function.block_of(branch);
    if (reach.frame->origin && decides_loop(function, *reach.frame->origin, branch)) {
      facts_.decides_loop_exit |= reach.steps <= kStepsToLoopExit;
      note(FailureSite::kLoop, reach.steps);
    }
    if (is_too_far(reach)) return;
    // A branch to a cold part that needs no frame looks like a tail call.
    if (control.returns_from(block)) note(program_.site_behind({&function, branch}), reach.steps);
    if (const auto join = control.join_of(block)) {
      for (const x86::NodeId merge : uses(reach).merges_in(*join)) add(reach, merge);
    }
    for (const x86::Function::BlockId id : control.decided_by(block)) {
      const x86::Function::Block& decided = function.blocks()[id];
      note(program_.site_in(function, id), reach.steps);
      for (const x86::NodeId merge : uses(reach).merges_in(id)) add(reach, merge);
      for (Index index = decided.first; index <= decided.last; ++index) {
        follow_store_at(reach, index);
      }
      if (decided.successors.size() + (control.returns_from(id) ? 1 : 0) > 1)
        add(reach, decided.last, true);
      if (control.returns_from(id) && uses(reach).has_several_results()) {
        follow_return(reach, format::kRax);
      }
    }
  }

  Program& program_;
  unsigned most_steps_;
  ReadFacts facts_;
  std::set<Frame> frames_;
  std::priority_queue<Item> queue_;
  size_t arrivals_ = 0;
  std::set<std::pair<const Frame*, x86::NodeId>> reached_;
  std::set<std::tuple<const Frame*, bool, uint32_t, Part>> visited_;
  std::set<std::tuple<const Frame*, x86::Value, Part>> stores_;
  std::set<std::tuple<const Frame*, x86::Reg, Part>> returns_;
};

}  // namespace

ReadFacts follow_read(Program& program, Program::Place read, unsigned most_steps) {
  return Propagation(program, most_steps).run(read);
}

}  // namespace ptmon::lab::code
