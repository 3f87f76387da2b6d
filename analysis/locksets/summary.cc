#include "analysis/locksets/summary.h"

#include <fmt/core.h>

#include <algorithm>

#include "analysis/symbols/pointer_types.h"

namespace ptmon::locksets {
namespace {

using Index = x86::Function::Index;
using Origin = Pointer::Origin;
using x86::Node;
using x86::Value;
using x86::ValueGraph;

constexpr size_t kArgumentsKept = 4;
constexpr int kLongestOrigin = 8;

std::string untyped_name(uint64_t address) { return fmt::format("<global at {:#x}>", address); }

class Summarizer {
 public:
  Summarizer(symbols::Binary& binary, uint64_t entry, std::unordered_map<Name, std::string>& texts)
      : binary_(binary), function_(binary.image(), entry), texts_(texts) {}

  Summary run() {
    summary_.entry = function_.entry();
    summary_.instructions = function_.size();
    if (function_.size() == 0) return std::move(summary_);
    if (symbols::DebugInfo* info = binary_.debug_info()) types_.emplace(binary_, *info, function_);
    count_blind_stores();
    const auto order = function_.blocks_by_rank();
    std::vector<bool> is_reached(order.size());
    is_reached[0] = true;
    for (uint32_t rank = 0; rank < order.size() && is_reached[rank]; ++rank) {
      const x86::Function::Block& block = function_.blocks()[order[rank]];
      add_block(block);
      for (const x86::Function::BlockId next : block.successors) {
        summary_.blocks.back().successors.push_back(function_.blocks()[next].rank);
        is_reached[function_.blocks()[next].rank] = true;
      }
    }
    summary_.stmts.shrink_to_fit();
    return std::move(summary_);
  }

 private:
  [[nodiscard]] const ValueGraph& values() const { return function_.values(); }

  Name intern(std::string_view text) {
    const Name name = name_of(text);
    if (name != kNoName) texts_.try_emplace(name, text);
    return name;
  }

  // Looks through the copies that unoptimized code makes, and through registers kept over a call.
  [[nodiscard]] Value source_of(Value value) const {
    for (int link = 0; link < kLongestOrigin; ++link) {
      const Node& node = values().node(value.node);
      std::optional<Value> source = values().stored_in_block(value.node);
      if (node.kind == Node::Kind::kAfterCall || node.stored_exactly) source = node.inputs.back();
      if (!source) break;
      value = source->plus(value.offset);
    }
    return value;
  }

  [[nodiscard]] Pointer origin_of_result(const Node& node) const {
    const x86::Instruction& call = function_.instruction(node.instruction);
    if (x86::effect_of(binary_.image().import_reached_by(call)) == x86::CallEffect::kAllocates)
      return {.origin = Origin::kNewBlock};
    Statement stmt;
    if (call.target == 0) describe_target(node.instruction, stmt);
    return {.origin = Origin::kResult,
            .callee = call.target != 0 ? call.target : stmt.pointer_variable,
            .is_callee_in_variable = stmt.pointer_variable != 0};
  }

  [[nodiscard]] Pointer origin_of(Value value, int depth = 0) const {
    value = source_of(value);
    const Node& node = values().node(value.node);
    if (value.node == ValueGraph::kStack) return {.origin = Origin::kStack};
    const auto* argument = std::ranges::find(x86::kArgumentRegs, node.reg);
    if (node.kind == Node::Kind::kEntry && argument != x86::kArgumentRegs.end()) {
      return {.origin = Origin::kParameter,
              .parameter = static_cast<uint8_t>(argument - x86::kArgumentRegs.begin()),
              .offset = static_cast<int32_t>(value.offset)};
    }
    if (node.kind == Node::Kind::kResult) return origin_of_result(node);
    if (depth == kLongestOrigin || node.inputs.empty()) return {};
    if (node.kind == Node::Kind::kLoad) {
      // A `thread_local` variable is as private as a block that the thread has just allocated.
      const x86::MemoryOperand* operand = function_.instruction(node.instruction).load();
      if (operand != nullptr && operand->thread_local_storage && operand->displacement == 0)
        return {.origin = Origin::kNewBlock};
      Pointer pointer = origin_of(node.inputs[0], depth + 1);
      pointer.is_indirect = true;
      return pointer;
    }
    if (node.kind == Node::Kind::kMerge) return origin_of_merge(value.node, depth);
    const bool adds =
        node.operation == x86::Operation::kLoadAddress || node.operation == x86::Operation::kAdd;
    return adds ? origin_of(node.inputs[0], depth + 1) : Pointer();
  }

  [[nodiscard]] Pointer origin_of_merge(x86::NodeId id, int depth) const {
    constexpr size_t kMostInputs = 3;
    const Node& node = values().node(id);
    std::optional<Pointer> agreed;
    if (node.inputs.size() > kMostInputs) return {};
    for (const Value& input : node.inputs) {
      if (input.node == id || input == Value()) continue;
      const Pointer pointer = origin_of(input, std::min(depth + 3, kLongestOrigin));
      if (agreed && (agreed->origin != pointer.origin || agreed->parameter != pointer.parameter))
        return {};
      if (!agreed || pointer.is_indirect) agreed = pointer;
    }
    return agreed.value_or(Pointer());
  }

  std::optional<symbols::Variable> variable_at(Value value, Index at) {
    const auto place = types_ ? types_->place_of(value, at) : std::nullopt;
    if (!place || place->is_outside) return std::nullopt;
    return symbols::name_place(*binary_.debug_info(), *place, 1);
  }

  // The pointer variable that leads to a lock or an array of locks: `locks` in `lock(&locks[i])`.
  Name name_of_holder(Value value) {
    const Node* node = &values().node(source_of(value).node);
    if (node->kind == Node::Kind::kCompute && node->inputs.size() == 2) {
      const Node& second = values().node(source_of(node->inputs[1]).node);
      node = &values().node(source_of(node->inputs[0]).node);
      if (node->kind != Node::Kind::kLoad) node = &second;
    }
    if (node->kind != Node::Kind::kLoad || origin_of(node->inputs[0]).origin == Origin::kStack)
      return kNoName;
    const auto variable = variable_at(node->inputs[0], node->instruction);
    return variable && variable->is_in_programs_terms() ? intern(lock_name_of(*variable)) : kNoName;
  }

  // A shared library reaches even its own exported globals through the GOT.
  [[nodiscard]] Value without_got(Value value) const {
    const Node& load = values().node(value.node);
    if (load.kind != Node::Kind::kLoad || load.inputs.empty() ||
        load.inputs[0].node != ValueGraph::kImageBase)
      return value;
    const x86::Image& image = binary_.image();
    const std::string_view symbol =
        image.import_in_slot(static_cast<uint64_t>(load.inputs[0].offset));
    const auto own = symbol.empty() ? std::nullopt : image.find_export(symbol);
    return own ? Value{ValueGraph::kImageBase, value.offset}.plus(static_cast<int64_t>(*own))
               : value;
  }

  Pointer pointer_to(Value value, Index at, bool may_be_lock) {
    value = without_got(value);
    Pointer pointer = origin_of(value);
    const bool is_absolute = value.node <= ValueGraph::kImageBase;
    const auto address = static_cast<uint64_t>(value.offset);
    if (is_absolute && !binary_.image().is_variable(address)) return {};
    const auto variable = variable_at(value, at);
    if (variable && variable->is_in_programs_terms()) {
      pointer.field = intern(field_of(*variable));
      pointer.is_atomic = variable->is_atomic;
      if (variable->is_in_named_variable && pointer.origin != Origin::kStack)
        pointer.global = name_of(variable->path[0].field);
      const uint64_t size = variable->container_size - variable->container_offset;
      pointer.field_size = static_cast<uint16_t>(std::clamp<uint64_t>(size, 1, UINT16_MAX));
      if (may_be_lock) pointer.lock = intern(lock_name_of(*variable));
    } else if (is_absolute) {
      pointer.field = pointer.global = pointer.lock = intern(untyped_name(address));
      pointer.field_size = 1;
    }
    if (may_be_lock && pointer.lock == kNoName) {
      pointer.lock = name_of_holder(value);
      pointer.is_lock_pointed_to = true;
      const Node& load = values().node(source_of(value).node);
      if (load.kind == Node::Kind::kLoad && load.inputs[0].node == ValueGraph::kImageBase)
        pointer.lock_variable = static_cast<uint64_t>(load.inputs[0].offset);
    }
    return pointer;
  }

  // A pool's allocator is not known by name. But in `p = pool_get(); p->a = 0; p->b = 0; p->c = 0;`
  // the result is filled without being read, which shows that it is new.
  void count_blind_stores() {
    for (Index index = 0; index < function_.size(); ++index) {
      const auto& store = values().store(index);
      if (store && function_.instruction(index).load() == nullptr &&
          origin_of(store->address).origin == Origin::kResult)
        blind_bytes_[source_of(store->address).node] += store->size;
    }
  }

  [[nodiscard]] bool is_being_filled(Value address) const {
    constexpr size_t kFewestBytes = 20;
    const auto found = blind_bytes_.find(source_of(address).node);
    return found != blind_bytes_.end() && found->second >= kFewestBytes;
  }

  Statement& add_stmt(Index index, Statement::Kind kind) {
    const x86::Instruction& instruction = function_.instruction(index);
    Statement& stmt = summary_.stmts.emplace_back();
    stmt.address = instruction.address;
    stmt.length = instruction.length;
    stmt.kind = kind;
    stmt.block = static_cast<uint32_t>(summary_.blocks.size() - 1);
    return stmt;
  }

  // One 16-byte store may be `s->head = s->tail = NULL`, and so reach several fields.
  void add_access(Index index, Value address, uint16_t size, const ValueGraph::Store* store) {
    constexpr int64_t kWidest = 32;
    const x86::Instruction& instruction = function_.instruction(index);
    if (source_of(address).node == ValueGraph::kStack || instruction.access()->thread_local_storage)
      return;
    Name last = kNoName;
    for (int64_t skip = 0; skip < std::min<int64_t>(size, kWidest); skip += sizeof(uint64_t)) {
      Pointer pointer = pointer_to(address.plus(skip), index, false);
      const bool is_through_parameter =
          pointer.origin == Origin::kParameter && !pointer.is_indirect;
      if (pointer.field == kNoName ? !is_through_parameter || skip > 0 : pointer.field == last)
        continue;
      last = pointer.field;
      pointer.is_atomic |= binary_.image().is_atomic(instruction);
      if (is_being_filled(address)) pointer.origin = Origin::kNewBlock;
      Statement& stmt =
          add_stmt(index, store != nullptr ? Statement::Kind::kWrite : Statement::Kind::kRead);
      stmt.pointers = {pointer};
      stmt.is_update = store != nullptr && instruction.load() != nullptr;
      if (store != nullptr && store->value.node == ValueGraph::kZero)
        stmt.constant = store->value.offset;
    }
  }

  void describe_target(Index index, Statement& stmt) const {
    const x86::Reg reg = function_.instruction(index).destination.reg;
    const auto target = reg != x86::kNoReg ? values().before(index, reg) : values().loaded(index);
    if (!target || values().node(source_of(*target).node).kind != Node::Kind::kLoad) return;
    const Value slot = source_of(values().node(source_of(*target).node).inputs[0]);
    const Node& table = values().node(slot.node);
    if (slot.node == ValueGraph::kImageBase) {
      stmt.pointer_variable = static_cast<uint64_t>(slot.offset);
    } else if (table.kind == Node::Kind::kLoad) {
      // A method gets its object first, or after the place for its result.
      for (const x86::Reg self : {format::kRdi, format::kRsi}) {
        if (source_of(values().before(index, self)) == source_of(table.inputs[0]))
          stmt.vtable_slot = static_cast<uint32_t>(slot.offset);
      }
    }
  }

  void add_call(Index index) {
    const x86::Instruction& instruction = function_.instruction(index);
    Statement& stmt = add_stmt(index, Statement::Kind::kCall);
    stmt.import = binary_.image().import_reached_by(instruction);
    stmt.is_tail_call = function_.is_tail_call(index);
    if (stmt.import.empty()) stmt.target = instruction.target;
    if (stmt.is_indirect_call()) describe_target(index, stmt);
    for (size_t number = 0; number < kArgumentsKept; ++number) {
      stmt.pointers.push_back(
          pointer_to(values().before(index, x86::kArgumentRegs[number]), index, number < 2));
    }
    if (stmt.is_tail_call)
      summary_.results.push_back(origin_of_result({.instruction = index, .inputs = {}}));
  }

  void note_named_function(const x86::Instruction& instruction) {
    auto address = static_cast<uint64_t>(instruction.source.immediate);
    if (instruction.operation == x86::Operation::kLoadAddress &&
        instruction.memory[0].is_absolute())
      address = static_cast<uint64_t>(instruction.memory[0].displacement);
    const auto range = address != 0 ? binary_.image().code_range_at(address) : std::nullopt;
    if (range && range->begin == address) summary_.functions_named.push_back(address);
  }

  void add_block(const x86::Function::Block& block) {
    const x86::Instruction& last = function_.instruction(block.last);
    summary_.blocks.push_back(
        {.begin = function_.instruction(block.first).address,
         .end = last.end(),
         .first_stmt = static_cast<uint32_t>(summary_.stmts.size()),
         .successors = {},
         .returns = last.flow == x86::Flow::kReturn || function_.is_tail_call(block.last)});
    for (Index index = block.first; index <= block.last; ++index) {
      const x86::Instruction& instruction = function_.instruction(index);
      const auto& store = values().store(index);
      const auto loaded = values().load_address(index);
      if (instruction.store() != nullptr && store) {
        add_access(index, store->address, store->size, &*store);
      } else if (instruction.load() != nullptr && loaded) {
        add_access(index, *loaded, instruction.load()->size, nullptr);
      }
      if (function_.calls(index)) add_call(index);
      note_named_function(instruction);
    }
    if (last.flow == x86::Flow::kReturn && values().before(block.last, format::kRax) != Value())
      summary_.results.push_back(origin_of(values().before(block.last, format::kRax)));
    if (last.flow == x86::Flow::kBranch) {
      const Node& flags = values().node(values().before(block.last, x86::kFlags).node);
      if (flags.inputs.size() == 1) summary_.blocks.back().tested = name_of_holder(flags.inputs[0]);
    }
    summary_.blocks.back().end_stmt = static_cast<uint32_t>(summary_.stmts.size());
  }

  symbols::Binary& binary_;
  const x86::Function function_;
  std::unordered_map<Name, std::string>& texts_;
  std::optional<symbols::PointerTypes> types_;
  std::map<x86::NodeId, size_t> blind_bytes_;
  Summary summary_;
};

}  // namespace

Name name_of(std::string_view text) {
  return text.empty() ? kNoName : std::hash<std::string_view>()(text) | 1;
}

Name field_name_of(const symbols::Variable& variable) { return name_of(field_of(variable)); }

Name field_name_of(uint64_t address) { return name_of(untyped_name(address)); }

std::string lock_name_of(const symbols::Variable& variable) {
  const auto member =
      std::find_if(variable.path.rbegin(), variable.path.rend(),
                   [](const symbols::Variable::Member& each) { return !each.fills_owner; });
  return member != variable.path.rend() ? member->field : "";
}

std::optional<uint32_t> Summary::block_at(uint64_t address) const {
  for (uint32_t id = 0; id < blocks.size(); ++id) {
    if (address >= blocks[id].begin && address < blocks[id].end) return id;
  }
  return std::nullopt;
}

const Summary& Summaries::of(symbols::Binary& binary, uint64_t entry) {
  const auto [known, is_new] = by_entry_.try_emplace(entry);
  if (is_new) known->second = Summarizer(binary, entry, texts_).run();
  return known->second;
}

std::string Summaries::text_of(Name name) const {
  const auto found = texts_.find(name);
  return found != texts_.end() ? found->second : "";
}

}  // namespace ptmon::locksets
