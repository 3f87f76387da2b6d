#include "analysis/x86/value_graph.h"

#include <algorithm>

#include "analysis/x86/unwind_table.h"

namespace ptmon::x86 {
namespace {

using Kind = Node::Kind;
using format::kRbp;
using format::kRsp;

// Keys for an instruction's nodes, beyond those of its output registers.
enum Role : int64_t { kLoadAddress = 100, kStoreAddress, kLoaded, kOutcome, kNarrowed };

constexpr int kMostRounds = 24;

}  // namespace

// Runs the function on symbolic values until they settle.
class ValueGraphBuilder {
 public:
  explicit ValueGraphBuilder(ValueGraph& graph) : graph_(graph), function_(graph.function_) {}

  void build() {
    ids_.clear();
    graph_.nodes_.resize(ValueGraph::entry_node(kRegCount));
    graph_.nodes_[ValueGraph::kZero].kind = Kind::kZero;
    graph_.nodes_[ValueGraph::kImageBase].kind = Kind::kImageBase;
    for (Reg reg = 0; reg < kRegCount; ++reg) {
      Node& node = graph_.nodes_[ValueGraph::entry_node(reg)];
      node.kind = Kind::kEntry;
      node.reg = reg;
    }
    graph_.effects_.assign(function_.size(), {});
    graph_.block_entries_.assign(function_.blocks().size(), {});
    exits_.assign(function_.blocks().size(), std::nullopt);
    for (int round = 0; round < kMostRounds && run_blocks(); ++round) {
    }
  }

  // After one build has shown which addresses escape, a second makes the reads there into loads.
  bool find_escapes() {
    for (Function::Index index = 0; index < function_.size(); ++index) {
      const auto& store = graph_.store(index);
      if (store && store->address.node == ValueGraph::kStack &&
          graph_.node(store->value.node).kind == Kind::kEntry && store->value.offset == 0) {
        graph_.spills_.insert(store->address.offset);
      }
      if (store && function_.instruction(index).operation != Operation::kPush) {
        for (const Value& part : graph_.parts_of(*store)) {
          if (part.node == ValueGraph::kStack) graph_.escaped_.insert(part.offset);
        }
      }
      if (!function_.calls(index)) continue;
      for (const Reg reg : kArgumentRegs) {
        const Value argument = graph_.before(index, reg);
        if (argument.node == ValueGraph::kStack) graph_.escaped_.insert(argument.offset);
      }
    }
    return !graph_.escaped_.empty();
  }

 private:
  using State = ValueGraph::State;
  using Key = std::tuple<bool, uint32_t, int64_t>;  // is a merge, instruction or block, role

  Value define(Key key, Node node) {
    const auto [entry, fresh] = ids_.try_emplace(key, static_cast<NodeId>(graph_.nodes_.size()));
    if (fresh) graph_.nodes_.emplace_back();
    graph_.nodes_[entry->second] = std::move(node);
    return {entry->second, 0};
  }

  Value define(int64_t role, Kind kind, std::vector<Value> inputs, uint16_t size = 8,
               Operation operation = Operation::kOther) {
    return define({false, index_, role}, {.kind = kind,
                                          .operation = operation,
                                          .reg = role < kRegCount ? static_cast<Reg>(role) : kNoReg,
                                          .size = size,
                                          .instruction = index_,
                                          .inputs = std::move(inputs)});
  }

  // A back edge still carries the value of the previous round. If that is the value which entered
  // the loop in that round, the loop does not change it, and it needs no merge (phi) node.
  Value merge(Function::BlockId block, int64_t role, const std::vector<Value>& forward,
              const std::vector<Value>& backward, std::optional<Value> previous) {
    const Key key{true, block, role};
    std::vector<Value> inputs = forward;
    for (const Value& value : backward) {
      if (value != previous) inputs.push_back(value);
    }
    std::ranges::sort(inputs);
    inputs.erase(std::unique(inputs.begin(), inputs.end()), inputs.end());
    if (inputs.size() == 1 && !ids_.contains(key)) return inputs[0];
    return define(key, {.kind = Kind::kMerge,
                        .instruction = function_.blocks()[block].first,
                        .inputs = std::move(inputs)});
  }

  // The state at the function's entry, or at code that only an exception reaches.
  State initial_state(Function::BlockId block) {
    State state;
    index_ = function_.blocks()[block].first;
    const uint64_t address = function_.instruction(index_).address;
    const bool is_entry =
        address == function_.entry() && function_.image().starts_function(address);
    const Value unknown = define({true, block, INT64_MAX}, {});
    for (Reg reg = 0; reg < kRegCount; ++reg) {
      state.registers[reg] = is_entry ? Value{ValueGraph::entry_node(reg), 0} : unknown;
    }
    // The unwind data describes the frame of a cold part only after its padding.
    const Instruction& first = function_.instruction(index_);
    const uint64_t described = first.operation == Operation::kNop ? first.end() : address;
    if (const auto base = function_.image().unwind_table().frame_base(described)) {
      state.registers[base->reg] = {ValueGraph::kStack, 8 - base->offset};
    }
    return state;
  }

  State entry_state(Function::BlockId id) {
    const Function::Block& block = function_.blocks()[id];
    std::vector<const State*> forward;
    std::vector<const State*> backward;
    for (const Function::BlockId source : block.predecessors) {
      if (!exits_[source]) continue;
      const bool loops = function_.blocks()[source].rank >= block.rank;
      if (!loops) forward.push_back(&*exits_[source]);
      if (loops && is_reachable_[source] == is_reachable_[id]) backward.push_back(&*exits_[source]);
    }
    std::optional<State> initial;
    if (forward.empty()) forward.push_back(&initial.emplace(initial_state(id)));
    if (forward.size() == 1 && backward.empty()) return *forward[0];

    const State& previous = graph_.block_entries_[id];
    State state;
    const auto collect = [](const std::vector<const State*>& states, auto pick) {
      std::vector<Value> values;
      for (const State* source : states) {
        if (const std::optional<Value> value = pick(*source)) values.push_back(*value);
      }
      return values;
    };
    for (Reg reg = 0; reg < kRegCount; ++reg) {
      const auto pick = [&](const State& source) { return std::optional(source.registers[reg]); };
      state.registers[reg] =
          merge(id, reg, collect(forward, pick), collect(backward, pick), pick(previous));
    }
    for (const auto* sources : {&forward, &backward}) {
      for (const State* source : *sources)
        state.slots.insert(source->slots.begin(), source->slots.end());
    }
    for (auto& [offset, slot] : state.slots) {
      const auto pick = [wanted = offset](const State& source) {
        const auto found = source.slots.find(wanted);
        return found != source.slots.end() ? std::optional(found->second.value) : std::nullopt;
      };
      const std::vector<Value> incoming = collect(forward, pick);
      slot.value = merge(id, offset - (int64_t{1} << 40), incoming, collect(backward, pick),
                         incoming.empty() ? std::nullopt : pick(previous));
    }
    return state;
  }

  bool run_blocks() {
    bool changed = false;
    is_reachable_.assign(function_.blocks().size(), false);
    for (const Function::BlockId id : function_.blocks_by_rank()) {
      const Function::Block& block = function_.blocks()[id];
      is_reachable_[id] =
          block.rank == 0 || std::ranges::any_of(block.predecessors, [&](Function::BlockId source) {
            return is_reachable_[source];
          });
    }
    for (const Function::BlockId id : function_.blocks_by_rank()) {
      state_ = graph_.block_entries_[id] = entry_state(id);
      const Function::Block& block = function_.blocks()[id];
      for (index_ = block.first; index_ <= block.last; ++index_) run(function_.instruction(index_));
      changed |= exits_[id] != state_;
      exits_[id] = state_;
    }
    return changed;
  }

  ValueGraph::Effect& effect() { return graph_.effects_[index_]; }

  void write(Reg reg, Value value) {
    if (reg == kNoReg) return;
    state_.registers[reg] = value;
    effect().written.emplace_back(reg, value);
  }

  Value address_of(const MemoryOperand& operand, Role role) {
    if (operand.thread_local_storage) return define(role, Kind::kUnknown, {});
    if (operand.is_absolute()) return {ValueGraph::kImageBase, operand.displacement};
    const Value base = operand.base != kNoReg ? state_.registers[operand.base] : Value{};
    if (operand.index == kNoReg) return base.plus(operand.displacement);
    return define(role, Kind::kCompute, {base, state_.registers[operand.index]}, operand.scale,
                  Operation::kLoadAddress)
        .plus(operand.displacement);
  }

  Value load(Value address, uint16_t size, bool is_private = false) {
    effect().load_address = address;
    std::vector<Value> inputs{address};
    bool exact = false;
    if (address.node == ValueGraph::kStack) {
      for (auto slot = state_.slots.lower_bound(address.offset - 63);
           slot != state_.slots.end() && slot->first < address.offset + size; ++slot) {
        if (slot->first + slot->second.size <= address.offset) continue;
        inputs.push_back(slot->second.value);
        exact = slot->first == address.offset && slot->second.size >= size;
      }
    }
    Value value = exact ? inputs.back() : Value{};
    if (!exact || (!is_private && graph_.may_be_shared(address.offset))) {
      value = define(kLoaded, Kind::kLoad, std::move(inputs), size);
      graph_.nodes_[value.node].stored_exactly = exact;
    }
    effect().loaded = value;
    return value;
  }

  void store(Value address, Value value, uint16_t size) {
    effect().store = {address, value, size};
    if (address.node != ValueGraph::kStack) return;
    state_.slots.erase(state_.slots.lower_bound(address.offset),
                       state_.slots.lower_bound(address.offset + size));
    state_.slots[address.offset] = {value, size};
  }

  Value read(const Operand& operand) {
    switch (operand.kind) {
      case Operand::Kind::kImmediate: return {ValueGraph::kZero, operand.immediate};
      case Operand::Kind::kRegister:
        return operand.reg != kNoReg ? state_.registers[operand.reg]
                                     : define(kNarrowed, Kind::kUnknown, {});
      default: return effect().loaded.value_or(Value{});
    }
  }

  // The value that the destination gets, for the operations whose meaning is known.
  std::optional<Value> outcome(const Instruction& instruction) {
    const Operand& destination = instruction.destination;
    const Operand& source = instruction.source;
    const auto compute = [&](std::vector<Value> inputs, uint8_t size) {
      return define(kOutcome, Kind::kCompute, std::move(inputs), size, instruction.operation);
    };
    switch (instruction.operation) {
      case Operation::kMove:
        if (source.kind == Operand::Kind::kRegister && source.size < 8 &&
            destination.kind == Operand::Kind::kRegister) {
          return compute({read(source)}, source.size);
        }
        return read(source);
      case Operation::kSignExtend: return compute({read(source)}, source.size);
      case Operation::kLoadAddress: return address_of(instruction.memory[0], kLoadAddress);
      case Operation::kAdd:
      case Operation::kSubtract:
        if (destination.size == 8 && source.kind == Operand::Kind::kImmediate) {
          const bool adds = instruction.operation == Operation::kAdd;
          return read(destination).plus(adds ? source.immediate : -source.immediate);
        }
        return compute({read(destination), read(source)}, destination.size);
      case Operation::kMultiply:
        if (instruction.second_source.kind != Operand::Kind::kNone) {
          return compute({read(source), read(instruction.second_source)}, destination.size);
        }
        return compute({read(destination), read(source)}, destination.size);
      case Operation::kShiftLeft:
      case Operation::kShiftRight:
      case Operation::kAnd: return compute({read(destination), read(source)}, destination.size);
      default: return std::nullopt;
    }
  }

  bool run_stack_operation(const Instruction& instruction) {
    Value& top = state_.registers[kRsp];
    if (instruction.operation == Operation::kPush) {
      store(top.plus(-8), read(instruction.destination), 8);
      write(kRsp, top.plus(-8));
    } else if (instruction.operation == Operation::kPop) {
      write(instruction.destination.reg, load(top, 8, true));
      write(kRsp, top.plus(8));
    } else if (instruction.operation == Operation::kLeave) {
      write(kRsp, state_.registers[kRbp].plus(8));
      write(kRbp, load(top.plus(-8), 8, true));
    } else {
      return false;
    }
    return true;
  }

  // A compiler that has seen the callee may keep values in any register across the call.
  void run_call() {
    for (Reg reg = 0; reg <= kXmm0; ++reg) {
      if ((kCalleeSaved & bit(reg)) != 0) continue;
      const bool is_result = reg == format::kRax || reg == format::kRdx || reg == kXmm0;
      write(reg,
            define(reg, is_result ? Kind::kResult : Kind::kAfterCall, {state_.registers[reg]}));
    }
  }

  void run(const Instruction& instruction) {
    effect() = {};
    if (const MemoryOperand* operand = instruction.load()) {
      load(address_of(*operand, kLoadAddress), operand->size);
    }
    if (run_stack_operation(instruction)) return;
    if (instruction.flow == Flow::kCall) return run_call();
    if (instruction.flow != Flow::kNext || instruction.operation == Operation::kNop) return;

    const std::optional<Value> known = outcome(instruction);
    std::vector<Value> inputs;
    if (known) {
      inputs.push_back(*known);
    } else {
      for (Reg reg = 0; reg < kRegCount; ++reg) {
        if ((instruction.inputs & bit(reg)) != 0) inputs.push_back(state_.registers[reg]);
      }
      if (effect().loaded) inputs.push_back(*effect().loaded);
    }
    if (const MemoryOperand* operand = instruction.store()) {
      const bool is_loaded_too = operand->reads && effect().load_address;
      store(is_loaded_too ? *effect().load_address : address_of(*operand, kStoreAddress),
            known ? *known : define(kOutcome, Kind::kCompute, inputs), operand->size);
    }
    for (Reg reg = 0; reg < kRegCount; ++reg) {
      if ((instruction.outputs & bit(reg)) == 0) continue;
      const bool is_destination = known && reg == instruction.destination.reg;
      write(reg, is_destination ? *known : define(reg, Kind::kCompute, inputs));
    }
  }

  ValueGraph& graph_;
  const Function& function_;
  std::map<Key, NodeId> ids_;
  std::vector<std::optional<State>> exits_;
  std::vector<bool> is_reachable_;
  State state_;
  Function::Index index_ = 0;
};

ValueGraph::ValueGraph(const Function& function) : function_(function) {
  ValueGraphBuilder builder(*this);
  builder.build();
  if (builder.find_escapes()) builder.build();
}

// Machine code does not give an object's size. It is taken to reach from an escaped address up
// to a saved register or argument, but at least 64 bytes: a field may hold an argument too.
bool ValueGraph::may_be_shared(int64_t offset) const {
  const auto above = escaped_.upper_bound(offset);
  if (above == escaped_.begin()) return false;
  const auto barrier = spills_.upper_bound(*std::prev(above) + 63);
  return barrier == spills_.end() || offset < *barrier;
}

std::map<int64_t, Value> ValueGraph::private_words_before(Function::Index index) const {
  const Function::BlockId block = function_.block_of(index);
  std::map<int64_t, Slot> slots = block_entries_[block].slots;
  for (Function::Index earlier = function_.blocks()[block].first; earlier < index; ++earlier) {
    const auto& store = effects_[earlier].store;
    if (store && store->address.node == kStack)
      slots[store->address.offset] = {store->value, store->size};
  }
  std::map<int64_t, Value> words;
  for (const auto& [offset, slot] : slots) {
    if (slot.size == 8 && !may_be_shared(offset)) words[offset] = slot.value;
  }
  return words;
}

std::vector<Value> ValueGraph::parts_of(const Store& store) const {
  constexpr size_t kMostParts = 8;
  std::vector<Value> parts{store.value};
  for (size_t i = 0; store.size > 8 && i < std::min(parts.size(), kMostParts); ++i) {
    const Node& packed = node(parts[i].node);
    if (packed.kind == Kind::kCompute && packed.operation == Operation::kOther) {
      parts.insert(parts.end(), packed.inputs.begin(), packed.inputs.end());
    }
  }
  return parts;
}

std::optional<Value> ValueGraph::stored_in_block(NodeId load) const {
  const Node& loaded = node(load);
  if (loaded.kind != Kind::kLoad) return std::nullopt;
  const Function::Index first = function_.blocks()[function_.block_of(loaded.instruction)].first;
  for (Function::Index index = loaded.instruction; index-- > first;) {
    const auto& store = effects_[index].store;
    if (store && store->address == loaded.inputs[0] && store->size == loaded.size)
      return store->value;
  }
  return std::nullopt;
}

Value ValueGraph::before(Function::Index index, Reg reg) const {
  const Function::BlockId block = function_.block_of(index);
  while (index-- > function_.blocks()[block].first) {
    const auto& written = effects_[index].written;
    const auto last = std::find_if(written.rbegin(), written.rend(),
                                   [&](const auto& entry) { return entry.first == reg; });
    if (last != written.rend()) return last->second;
  }
  return block_entries_[block].registers[reg];
}

std::optional<Value> ValueGraph::slot_before(Function::Index index, int64_t offset) const {
  const Function::BlockId block = function_.block_of(index);
  while (index-- > function_.blocks()[block].first) {
    const auto& store = effects_[index].store;
    if (store && store->address == Value{kStack, offset}) return store->value;
  }
  const auto& slots = block_entries_[block].slots;
  const auto found = slots.find(offset);
  return found != slots.end() ? std::optional(found->second.value) : std::nullopt;
}

}  // namespace ptmon::x86
