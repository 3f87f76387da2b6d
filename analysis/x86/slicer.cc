#include "analysis/x86/slicer.h"

#include <algorithm>

#include "common/binary/library_calls.h"

namespace ptmon::x86 {
namespace {

using Kind = Node::Kind;

constexpr unsigned kFarthest = 28;
constexpr unsigned kThroughBranchAfterFailure = 6;
// The address of one stack variable may be handed down through most of a program. So the search for
// the stores to it gets only this fraction of the effort.
constexpr size_t kShareOfOneSearch = 16;
constexpr size_t kInstructionsInAStep = 4;

// How far past a pointer a callee is assumed to write.
constexpr int64_t kObjectReach = 512;
constexpr int64_t kSmallObject = 16;

bool overlaps(const ValueGraph::Store& store, int64_t store_offset, int64_t offset, uint16_t size) {
  return store_offset < offset + size && offset < store_offset + store.size;
}

// Adds one to a count of the Route, until the end of the scope.
class ScopedIncrement {
 public:
  explicit ScopedIncrement(uint8_t& count, bool is_taken = true) : count_(count), before_(count) {
    if (is_taken) ++count;
  }
  ScopedIncrement(const ScopedIncrement&) = delete;
  ScopedIncrement& operator=(const ScopedIncrement&) = delete;
  ~ScopedIncrement() { count_ = before_; }

 private:
  uint8_t& count_;
  uint8_t before_;
};

// Machine code does not say how many arguments a call has. They end at the first argument register
// that still holds what an earlier call left there.
size_t argument_count(const Activation& activation, Function::Index call) {
  size_t count = 0;
  for (; count < kArgumentRegs.size(); ++count) {
    const Reg reg = kArgumentRegs[count];
    const Node& node = activation.values().node(activation.values().before(call, reg).node);
    const bool is_left_over =
        node.kind == Kind::kAfterCall || (node.kind == Kind::kResult && node.reg == reg);
    if (is_left_over) break;
  }
  switch (effect_of(activation.point.at(call).import())) {
    case CallEffect::kAsserts:
    case CallEffect::kThrows: return 0;
    case CallEffect::kEnds:
      if (library_call(activation.point.at(call).import()).arguments.empty()) return 0;
      [[fallthrough]];
    case CallEffect::kFrees:
    case CallEffect::kSynchronizes:
    case CallEffect::kReadsFirst: return std::min<size_t>(count, 1);
    case CallEffect::kReadsBoth: return std::min<size_t>(count, 2);
    case CallEffect::kCopies:
    case CallEffect::kFills: return std::min<size_t>(count, 3);
    default: return count;
  }
}

}  // namespace

void Slicer::add_value(Term term, unsigned distance) {
  if (distance <= kFarthest) queue_.push({distance, arrivals_++, term, std::nullopt, route_});
}

void Slicer::add_branch(Activation& activation, Function::Index branch, unsigned distance) {
  if (distance <= kFarthest)
    queue_.push({distance, arrivals_++, {&activation, {}}, branch, route_});
}

void Slicer::add_operands(Activation& activation, Function::Index index, unsigned distance,
                          bool is_address_sound) {
  const Instruction& instruction = activation.function().instruction(index);
  const ValueGraph& values = activation.values();
  if (const auto address = values.load_address(index)) {
    const ScopedIncrement increment(route_.pointers, is_address_sound);
    add_value({&activation, *address}, distance);
  }
  if (const auto& store = values.store(index)) add_value({&activation, store->address}, distance);
  if (const auto loaded = values.loaded(index)) add_value({&activation, *loaded}, distance);
  if (instruction.operation == Operation::kDivide || instruction.flow != Flow::kNext) {
    const Reg reg = instruction.destination.reg;
    if (reg != kNoReg) add_value({&activation, values.before(index, reg)}, distance);
  }
  if (instruction.repeats) add_value({&activation, values.before(index, format::kRcx)}, distance);
}

void Slicer::add_arguments(Activation& activation, Function::Index call, unsigned distance) {
  for (size_t i = 0, count = argument_count(activation, call); i < count; ++i) {
    add_value({&activation, activation.values().before(call, kArgumentRegs[i])}, distance);
  }
  if (is_method_of_library_object(activation.point.at(call).import()))
    read_through(activation, call, activation.values().before(call, format::kRdi), 8, distance);
}

void Slicer::add_copy_source(Activation& activation, Function::Index call,
                             std::optional<uint64_t> address, unsigned distance) {
  const auto destination =
      activations_.number({&activation, activation.values().before(call, format::kRdi)});
  const auto inside = static_cast<int64_t>(address && destination ? *address - *destination : 0);
  read_through(activation, call, activation.values().before(call, format::kRsi).plus(inside), 8,
               distance);
}

void Slicer::add_result(Activation& callee, Reg reg, unsigned distance) {
  const auto results = activations_.results(callee, reg);
  for (const auto& [term, index] : results) {
    add_value(term, distance);
    const ScopedIncrement choice(route_.choices);
    if (results.size() > 1) add_deciding_branches(*term.activation, index, distance);
  }
  for (const Function::Block& block : callee.function().blocks()) {
    if (callee.function().is_tail_call(block.last) &&
        activations_.callee(callee, block.last) == nullptr) {
      follow_library_result(callee, block.last, distance);
    }
  }
}

bool Slicer::add_deciding_branches(Activation& activation, Function::Index index,
                                   unsigned distance) {
  const Function& function = activation.function();
  std::vector<Function::Index> branches = function.deciding_branches(function.block_of(index));
  if (function.instruction(index).flow == Flow::kBranch && function.is_tail_call(index)) {
    branches = {index};
  }
  for (const Function::Index branch : branches) add_branch(activation, branch, distance);
  return !branches.empty();
}

bool Slicer::add_loop_exits(Activation& activation, Function::Index index, unsigned distance) {
  const auto loops = activation.function().loop_exits(activation.function().block_of(index));
  for (const auto& exits : loops) {
    for (const Function::Index branch : exits) add_branch(activation, branch, distance);
    // A compiler may turn `while (!done) {}` into one test of `done` and a loop without an exit.
    if (exits.empty()) add_deciding_branches(activation, index, distance);
    distance += kThroughPointer;
  }
  return !loops.empty();
}

void Slicer::follow_branch(Activation& activation, Function::Index branch, unsigned distance) {
  const Function& function = activation.function();
  // Once the failure is certain, branches only choose the wording of its message.
  const bool is_after_failure = function.is_doomed(function.block_of(branch));
  const unsigned own_distance = distance + (is_after_failure ? kThroughBranchAfterFailure : 0);
  if (const ScopedIncrement increment(route_.guards, is_after_failure);
      function.instruction(branch).flow == Flow::kJump) {
    add_operands(activation, branch, own_distance);
  } else {
    add_value({&activation, activation.values().before(branch, kFlags)}, own_distance);
  }
  const ScopedIncrement increment(route_.guards, !is_after_failure);
  for (const Function::Index outer : function.deciding_branches(function.block_of(branch))) {
    add_branch(activation, outer, distance + (is_after_failure ? 0 : kThroughBranch));
  }
}

void Slicer::follow_merge(Activation& activation, const Node& node, unsigned distance) {
  const Function& function = activation.function();
  for (const Value& input : node.inputs) add_value({&activation, input}, distance);
  // In `x = flag ? 1 : 0` the branch is all that x depends on, so it is no farther away than x.
  const bool has_constant = std::ranges::any_of(
      node.inputs, [](const Value& input) { return input.node == ValueGraph::kZero; });
  if (!has_constant) distance += kThroughBranch;
  const Function::Block& block = function.blocks()[function.block_of(node.instruction)];
  const bool heads_loop = std::ranges::any_of(block.predecessors, [&](Function::BlockId id) {
    return function.blocks()[id].rank >= block.rank;
  });
  const ScopedIncrement increment(heads_loop ? route_.guards : route_.choices);
  for (const Function::BlockId id : block.predecessors) {
    const Function::Block& source = function.blocks()[id];
    if (source.successors.size() > 1) {
      add_branch(activation, source.last, distance);
    } else {
      add_deciding_branches(activation, source.last, distance);
    }
  }
}

void Slicer::follow_result(Activation& activation, const Node& node, unsigned distance) {
  if (Activation* callee = activations_.callee(activation, node.instruction)) {
    add_result(*callee, node.reg, distance);
  } else if (node.reg != format::kRdx) {
    follow_library_result(activation, node.instruction, distance);
  }
}

void Slicer::follow_library_result(Activation& activation, Function::Index call,
                                   unsigned distance) {
  const CallEffect effect = effect_of(activation.point.at(call).import());
  if (effect == CallEffect::kAllocates || effect == CallEffect::kSynchronizes) return;
  const bool reads = effect == CallEffect::kReadsFirst || effect == CallEffect::kReadsBoth;
  if (reads) {
    read_through(activation, call, activation.values().before(call, format::kRdi), 1, distance);
  }
  if (effect == CallEffect::kReadsBoth) {
    read_through(activation, call, activation.values().before(call, format::kRsi), 1, distance);
  }
  // What a routine makes of its arguments is unknown, and so is their number.
  const ScopedIncrement choice(route_.choices);
  add_arguments(activation, call, distance + kThroughBranch);
}

// A stack variable gets its value from stores in its function, or in callees that have its address.
void Slicer::follow_stores_into(Activation& writer, const Term& variable, uint16_t size,
                                unsigned distance) {
  if (search_steps_ == 0 ||
      !searched_.emplace(&writer, variable.activation, variable.value.offset, route_.guards == 0)
           .second)
    return;
  const size_t cost = writer.function().size() / kInstructionsInAStep + 1;
  search_steps_ -= std::min(search_steps_, cost);
  steps_ += cost;
  const auto offset_in_frame = [&](Value pointer) -> std::optional<int64_t> {
    const Term origin = activations_.origin({&writer, pointer});
    if (origin.activation != variable.activation || origin.value.node != ValueGraph::kStack) {
      return std::nullopt;
    }
    return origin.value.offset;
  };
  std::vector<std::tuple<int64_t, Function::Index, size_t>> calls;
  for (Function::Index index = 0; index < writer.function().size(); ++index) {
    if (const auto& store = writer.values().store(index)) {
      const auto offset = offset_in_frame(store->address);
      if (offset && overlaps(*store, *offset, variable.value.offset, size)) {
        add_value({&writer, store->value}, distance);
      }
    }
    if (!writer.function().calls(index)) continue;
    for (size_t i = 0, count = argument_count(writer, index); i < count; ++i) {
      const auto base = offset_in_frame(writer.values().before(index, kArgumentRegs[i]));
      const int64_t inside = base ? variable.value.offset - *base : -1;
      if (inside >= 0 && inside < kObjectReach) calls.emplace_back(inside, index, i);
    }
  }
  // The nearer an argument points to the variable, the likelier it is to be the variable itself.
  std::ranges::sort(calls);
  for (const auto& [inside, index, argument] : calls) {
    // One slot may serve several variables in turn, so each call that gets its address gets a new
    // share of the effort.
    if (&writer == variable.activation && inside < kSmallObject)
      search_steps_ = steps_ < effort_.most_steps / 2 ? effort_.most_steps / kShareOfOneSearch : 0;
    if (Activation* callee = activations_.callee(writer, index)) {
      follow_stores_into(*callee, variable, size, distance);
    } else if (argument == 0 && effect_of(writer.point.at(index).import()) == CallEffect::kCopies) {
      read_through(writer, index, writer.values().before(index, format::kRsi).plus(inside), size,
                   distance);
    }
  }
}

void Slicer::read_through(Activation& activation, Function::Index index, Value pointer,
                          uint16_t size, unsigned distance) {
  SlicedRead read{.point = activation.point.at(index),
                  .callers = {},
                  .address = activations_.number({&activation, pointer}),
                  .size = size,
                  .distance = distance,
                  .stack_owner = std::nullopt,
                  .route = route_,
                  .pointer = {&activation, pointer}};
  for (const Activation* inner = &activation; inner->callers.size() == 1;) {
    const auto [caller, call] = inner->callers[0];
    read.callers.push_back(caller->point.at(call).address());
    inner = caller;
  }

  const Term origin = activations_.origin({&activation, pointer});
  if (origin.value.node == ValueGraph::kStack) {
    Activation& owner = *origin.activation;
    if (origin.value.offset >= 8) {
      for (const auto& [caller, call] : activations_.callers(owner)) {
        const Value top = caller->values().before(call, format::kRsp);
        const auto argument =
            caller->values().slot_before(call, top.offset + origin.value.offset - 8);
        if (argument) add_value({caller, *argument}, distance);
      }
      return;
    }
    search_steps_ = effort_.most_steps / kShareOfOneSearch;
    follow_stores_into(owner, origin, size, distance);
    const auto& escaped = owner.values().escaped_offsets();
    if (escaped.empty() || *escaped.begin() > origin.value.offset) return;
    read.stack_owner = &owner == &activation ? read.point : owner.point;
    read.stack_offset = origin.value.offset;
  } else {
    const auto module = read.address ? activations_.space().module_at(*read.address) : std::nullopt;
    // No thread writes a constant table or a vtable. What was read there depends only on the
    // address.
    if (module && !module->image->is_variable(*read.address - module->bias))
      return add_value({&activation, pointer}, distance);
    const ScopedIncrement increment(route_.pointers);
    add_value({&activation, pointer}, distance + kThroughPointer);
    if (origin.node().kind == Kind::kUnknown) return;
  }
  reads_.push_back(std::move(read));
}

void Slicer::follow_load(Activation& activation, const Node& node, unsigned distance) {
  read_through(activation, node.instruction, node.inputs[0], node.size, distance);
  for (size_t i = 1; i < node.inputs.size(); ++i)
    add_value({&activation, node.inputs[i]}, distance);
  if (node.inputs[0].node == ValueGraph::kStack) return;
  // The function may have put the value there itself.
  for (Function::Index index = 0; index < activation.function().size(); ++index) {
    const auto& store = activation.values().store(index);
    if (store && store->address.node == node.inputs[0].node &&
        overlaps(*store, store->address.offset, node.inputs[0].offset, node.size) &&
        activation.function().is_ranked_before(index, node.instruction)) {
      add_value({&activation, store->value}, distance + kThroughBranch);
    }
  }
}

void Slicer::follow(const Term& term, unsigned distance) {
  Activation& activation = *term.activation;
  const Node& node = term.node();
  switch (node.kind) {
    case Kind::kEntry:
      if (node.reg == format::kRsp) break;
      for (const auto& [caller, call] : activations_.callers(activation)) {
        add_value({caller, caller->values().before(call, node.reg)}, distance);
      }
      break;
    case Kind::kLoad: follow_load(activation, node, distance); break;
    case Kind::kResult: follow_result(activation, node, distance); break;
    case Kind::kMerge: follow_merge(activation, node, distance); break;
    default:
      for (const Value& input : node.inputs) add_value({&activation, input}, distance);
  }
}

std::vector<SlicedRead> Slicer::run() {
  for (; !queue_.empty() && steps_ < effort_.most_steps && reads_.size() < effort_.most_reads;
       ++steps_) {
    const Item item = queue_.top();
    queue_.pop();
    const uint32_t key = item.branch ? *item.branch : item.term.value.node;
    // In `if (p) use(p)` the slice may come to p through the test first. So each value is followed
    // once more if the failure turns out to use it as data.
    const bool is_used = item.route.guards == 0 && !item.branch;
    const auto follow_once = [&](bool as_used) {
      return followed_.emplace(item.term.activation, item.branch.has_value(), key, as_used).second;
    };
    const bool is_new = follow_once(false);
    if (!(is_used && follow_once(true)) && !is_new) continue;
    route_ = item.route;
    if (item.branch) {
      follow_branch(*item.term.activation, *item.branch, item.distance);
    } else {
      follow(item.term, item.distance);
    }
  }
  return std::move(reads_);
}

}  // namespace ptmon::x86
