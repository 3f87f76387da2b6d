// ConSeq's slices, taken forward. ConSeq goes back from every failure site to its critical reads.
// A hunt knows which few reads are of shared memory, and asks where each of those leads.
//
// A step is a branch, a load through the value, a trip through memory outside the frame, or an
// operation that mixes in another value. Copies, calls and returns are free, so that a distance is
// much the same at -O0 as at -O2.

#include <algorithm>
#include <queue>

#include "common/binary/library_calls.h"
#include "lab/predict/code/address_role.h"
#include "lab/predict/code/program.h"

namespace ptmon::lab::code {
namespace {

constexpr unsigned kStepsToIndex = 3;
constexpr unsigned kStepsToLoopExit = 2;
constexpr unsigned kMostCrossings = 10;  // from one function into another
constexpr size_t kMostVisits = 600;      // nearest first, so what is left out is far

class Propagation {
 public:
  Propagation(Program& program, unsigned most_steps) : program_(program), most_steps_(most_steps) {}

  ReadFacts run(Program::CodePoint read) {
    start(read);
    for (size_t visits = 0; visits < kMostVisits && !queue_.empty();) {
      const WorkItem item = queue_.top();
      queue_.pop();
      const Taint& taint = item.taint;
      if (!visited_.emplace(taint.context, item.is_branch, item.id, taint.role).second) continue;
      ++visits;
      if (item.is_branch) {
        follow_branch(taint, item.id);
        continue;
      }
      for (const Use& use : uses(taint).of(item.id)) follow_use(taint, use);
    }
    return facts_;
  }

 private:
  using Index = x86::Function::Index;

  // A function that the value has reached, and the way it came.
  struct CallContext {
    const x86::Function* function = nullptr;
    std::optional<Index> origin = {};     // the read, or the call that it is inside
    const CallContext* caller = nullptr;  // if the value came in as an argument
    Index call = 0;

    auto operator<=>(const CallContext&) const = default;
  };

  struct Taint {
    const CallContext* context = nullptr;
    AddressRole role = AddressRole::kNone;
    unsigned steps = 0;
    unsigned crossings = 0;

    [[nodiscard]] const x86::Function& function() const { return *context->function; }
    [[nodiscard]] Taint after_step(AddressRole now) const {
      return {context, now, steps + 1, crossings};
    }
    [[nodiscard]] Taint in(const CallContext* other) const {
      return {other, role, steps, crossings + 1};
    }
  };

  struct WorkItem {
    Taint taint;
    uint32_t id = 0;  // of a node, or the index of a branch
    bool is_branch = false;
    size_t arrival = 0;

    bool operator<(const WorkItem& other) const {
      return std::tie(taint.steps, taint.crossings, arrival) >
             std::tie(other.taint.steps, other.taint.crossings, other.arrival);
    }
  };

  const CallContext* context_of(const CallContext& context) {
    return &*contexts_.insert(context).first;
  }
  const Uses& uses(const Taint& taint) { return program_.uses(taint.function()); }

  [[nodiscard]] bool is_too_far(const Taint& taint) const {
    const unsigned most =
        std::max(most_steps_, taint.role == AddressRole::kNone ? 1 : kStepsToIndex);
    return taint.steps > most || taint.crossings > kMostCrossings;
  }

  void add(const Taint& taint, uint32_t id, bool is_branch = false) {
    if (is_too_far(taint)) return;
    queue_.push({taint, id, is_branch, arrivals_++});
    if (!is_branch) reached_.emplace(taint.context, id);
  }

  void note(std::optional<FailureSite> site, unsigned steps) {
    if (!site || steps > most_steps_) return;
    if (facts_.failure_site &&
        std::pair(*facts_.failure_site, facts_.distance) <= std::pair(*site, steps))
      return;
    facts_.failure_site = site;
    facts_.distance = steps;
  }

  void note_address(const Taint& taint) {
    facts_.is_dereferenced |= taint.role <= AddressRole::kEither;
    if (taint.role != AddressRole::kWhole) note_length(taint);
  }

  void note_length(const Taint& taint) {
    facts_.is_index |= taint.role != AddressRole::kBase && taint.role != AddressRole::kNone &&
                       taint.steps <= kStepsToIndex;
  }

  void start(Program::CodePoint read) {
    const x86::Function& function = *read.function;
    const x86::Instruction& instruction = function.instruction(read.index);
    Taint taint{context_of({&function, read.index}), AddressRole::kNumber};
    const std::string_view symbol = function.image().import_reached_by(instruction);
    if (function.calls(read.index) && !symbol.empty()) {
      note(program_.call_at(read).meaning.site, 1);
      if (x86::effect_of(symbol) != x86::CallEffect::kCopies) {
        return follow_result(taint, read.index, format::kRax);
      }
      taint.role = AddressRole::kWhole;
      return follow_store(taint, function.values().before(read.index, format::kRdi));
    }
    const auto value = function.values().loaded(read.index);
    if (!value || is_fixed(*value)) return;
    if (instruction.load() != nullptr && instruction.load()->size >= 8)
      taint.role = AddressRole::kWhole;
    add(taint, value->node);
  }

  void follow_use(const Taint& taint, const Use& use) {
    const auto reg = static_cast<x86::Reg>(use.which);
    switch (use.kind) {
      case Use::Kind::kInput: return follow_input(taint, use.where, use.which);
      case Use::Kind::kAddress: return note_address(taint);
      case Use::Kind::kCount: return note_length(taint);
      case Use::Kind::kStored: return follow_store_at(taint, use.where);
      case Use::Kind::kCondition:
        return add({taint.context, AddressRole::kNone, taint.steps, taint.crossings}, use.where,
                   true);
      case Use::Kind::kArgument: return follow_argument(taint, use.where, reg);
      case Use::Kind::kReturned: return follow_return(taint, reg);
    }
  }

  void follow_input(const Taint& taint, x86::NodeId id, uint32_t which) {
    const x86::Node& node = taint.function().values().node(id);
    Taint next = taint;
    next.role = role_in(taint.function(), node, which, taint.role);
    if (node.kind == x86::Node::Kind::kLoad && which == 0) ++next.steps;
    // A comparison is part of its branch.
    if (node.kind == x86::Node::Kind::kCompute && node.reg != x86::kFlags) {
      const auto is_other = [&](x86::Value input) {
        return !is_fixed(input) && !reached_.contains({taint.context, input.node});
      };
      // setcc reads its register only to keep the upper bytes.
      const bool sets_byte = taint.function().instruction(node.instruction).destination.size == 1;
      if (!sets_byte && std::ranges::any_of(node.inputs, is_other)) ++next.steps;
    }
    add(next, id);
  }

  void follow_store_at(const Taint& taint, Index index) {
    const auto& store = taint.function().values().store(index);
    if (store && store->address.node != x86::ValueGraph::kStack)
      follow_store(taint, store->address);
  }

  // Finds the loads that name the place as the store does: in this function, in a caller that
  // passed the pointer, or anywhere in the module for a global.
  void follow_store(const Taint& stored, x86::Value address) {
    const Taint taint = stored.after_step(stored.role);
    if (is_too_far(taint) || !stores_.emplace(taint.context, address, taint.role).second) return;
    for (const x86::NodeId load : uses(taint).loads_from(address)) add(taint, load);
    const x86::Function& function = taint.function();
    if (const auto variable = address_in(function.image(), address)) {
      for (const x86::Function* user : program_.users_of(function.image(), *variable)) {
        if (user == &function) continue;
        Taint there = taint.in(context_of({user}));
        there.role = AddressRole::kNone;
        for (const x86::NodeId load : uses(there).loads_from(address)) add(there, load);
      }
    }
    const x86::Node& base = function.values().node(address.node);
    if (base.kind != x86::Node::Kind::kEntry || is_fixed(address)) return;
    for (const auto& [context, call] : calls_into(*taint.context)) {
      const x86::Value passed = context->function->values().before(call, base.reg);
      if (passed.node != x86::ValueGraph::kStack) continue;
      const Taint there = stored.in(context);
      for (const x86::NodeId load : uses(there).loads_from(passed.plus(address.offset))) {
        add(there, load);
      }
    }
  }

  void follow_argument(const Taint& taint, Index call, x86::Reg reg) {
    const auto& [callee, meaning, is_of_failure_function, is_tail_call] =
        program_.call_at({&taint.function(), call});
    const bool is_argument = (meaning.arguments & x86::bit(reg)) != 0;
    if (is_argument && is_of_failure_function) {
      note(FailureSite::kNamed, taint.steps + 1);
    }
    if (callee != nullptr) {
      return add(taint.in(context_of({callee, std::nullopt, taint.context, call})),
                 x86::ValueGraph::entry_node(reg));
    }
    if (!is_argument) return;
    if ((meaning.pointers & x86::bit(reg)) != 0) note_address(taint);
    if ((meaning.lengths & x86::bit(reg)) != 0) note_length(taint);
    if (meaning.site != FailureSite::kLoop) note(meaning.site, taint.steps + 1);
    if (!meaning.computes_result) return;
    follow_result(taint.after_step(AddressRole::kNone), call,
                  reg < x86::kXmm0 ? x86::Reg{format::kRax} : x86::kXmm0);
  }

  void follow_result(const Taint& taint, Index call, x86::Reg reg) {
    if (is_too_far(taint)) return;
    if (program_.call_at({&taint.function(), call}).is_tail_call) return follow_return(taint, reg);
    if (const auto result = uses(taint).result_of(call, reg)) add(taint, *result);
  }

  void follow_return(const Taint& taint, x86::Reg reg) {
    if (is_too_far(taint) || !returns_.emplace(taint.context, reg, taint.role).second) return;
    if (reg == format::kRax && program_.is_main(taint.function())) {
      note(FailureSite::kExitStatus, taint.steps + 1);
    }
    for (const auto& [context, call] : calls_into(*taint.context)) {
      follow_result(taint.in(context), call, reg);
    }
  }

  // The call by which the value entered the function, or every call if it began inside.
  std::vector<std::pair<const CallContext*, Index>> calls_into(const CallContext& context) {
    if (context.caller != nullptr) return {{context.caller, context.call}};
    std::vector<std::pair<const CallContext*, Index>> calls;
    for (const auto& [caller, call] : program_.callers_of(*context.function)) {
      calls.emplace_back(context_of({caller, context.origin ? std::optional(call) : std::nullopt}),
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

  void follow_branch(const Taint& condition, Index branch) {
    const Taint taint = condition.after_step(AddressRole::kNone);
    const x86::Function& function = taint.function();
    const x86::ControlDependence& control = program_.control(function);
    const x86::Function::BlockId block = function.block_of(branch);
    if (taint.context->origin && decides_loop(function, *taint.context->origin, branch)) {
      facts_.decides_loop_exit |= taint.steps <= kStepsToLoopExit;
      note(FailureSite::kLoop, taint.steps);
    }
    if (is_too_far(taint)) return;
    // A branch to a cold part that needs no frame looks like a tail call.
    if (control.returns_from(block)) note(program_.site_behind({&function, branch}), taint.steps);
    if (const auto join = control.join_of(block)) {
      for (const x86::NodeId merge : uses(taint).merges_in(*join)) add(taint, merge);
    }
    for (const x86::Function::BlockId id : control.decided_by(block)) {
      const x86::Function::Block& decided = function.blocks()[id];
      note(program_.site_in(function, id), taint.steps);
      for (const x86::NodeId merge : uses(taint).merges_in(id)) add(taint, merge);
      for (Index index = decided.first; index <= decided.last; ++index) {
        follow_store_at(taint, index);
      }
      if (decided.successors.size() + (control.returns_from(id) ? 1 : 0) > 1)
        add(taint, decided.last, true);
      if (control.returns_from(id) && uses(taint).has_several_results()) {
        follow_return(taint, format::kRax);
      }
    }
  }

  Program& program_;
  unsigned most_steps_;
  ReadFacts facts_;
  std::set<CallContext> contexts_;
  std::priority_queue<WorkItem> queue_;
  size_t arrivals_ = 0;
  std::set<std::pair<const CallContext*, x86::NodeId>> reached_;
  std::set<std::tuple<const CallContext*, bool, uint32_t, AddressRole>> visited_;
  std::set<std::tuple<const CallContext*, x86::Value, AddressRole>> stores_;
  std::set<std::tuple<const CallContext*, x86::Reg, AddressRole>> returns_;
};

}  // namespace

}  // namespace ptmon::lab::code

namespace ptmon::lab {

CodeFacts::CodeFacts(Options options)
    : program_(std::make_unique<code::Program>(std::move(options.failure_functions))),
      distance_(options.distance) {}

CodeFacts::~CodeFacts() = default;

void CodeFacts::add_modules(const std::vector<LoadedModule>& modules) {
  for (const LoadedModule& module : modules) program_->add(module);
}

const ReadFacts& CodeFacts::of(SiteKey read) {
  if (const auto known = facts_.find(read); known != facts_.end()) return known->second;
  static constexpr ReadFacts kNothing;
  const auto place = program_->point_of(read);
  if (!place) return kNothing;
  return facts_[read] = code::Propagation(*program_, distance_).run(*place);
}

std::vector<std::string> CodeFacts::unknown_functions() const {
  return program_->unknown_functions();
}

}  // namespace ptmon::lab
