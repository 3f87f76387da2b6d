#include "lab/predict/code/uses.h"

namespace ptmon::lab::code {
namespace {

template <typename Key>
std::span<const x86::NodeId> nodes_under(const std::map<Key, std::vector<x86::NodeId>>& nodes,
                                         const Key& key) {
  const auto found = nodes.find(key);
  return found != nodes.end() ? found->second : std::span<const x86::NodeId>();
}

}  // namespace

Uses::Uses(const x86::Function& function) : function_(function), graph_(function.values()) {
  for (Index index = 0; index < function.size(); ++index) add_instruction(index);
  while (!pending_.empty()) {
    const x86::NodeId id = pending_.back();
    pending_.pop_back();
    add_inputs(id);
  }
}

void Uses::add(x86::Value value, Use use) {
  if (is_fixed(value)) return;
  if (value.node >= uses_.size()) uses_.resize(value.node + 1);
  if (uses_[value.node].empty()) pending_.push_back(value.node);
  uses_[value.node].push_back(use);
}

// Code at a fixed address reaches a table of bytes as displacement(register).
void Uses::add_address(x86::Value address, Index index) {
  const bool is_in_table =
      address_in(function_.image(), {x86::ValueGraph::kZero, address.offset}).has_value();
  add(address, {is_in_table ? Use::Kind::kCount : Use::Kind::kAddress, index});
}

void Uses::add_instruction(Index index) {
  const x86::Instruction& instruction = function_.instruction(index);
  if (const auto address = graph_.load_address(index)) add_address(*address, index);
  if (const auto& store = graph_.store(index)) {
    add_address(store->address, index);
    // The graph itself follows values through the frame.
    if (store->address.node != x86::ValueGraph::kStack) {
      add(store->value, {Use::Kind::kStored, index});
    }
  }
  if (instruction.repeats && instruction.access() != nullptr) {
    add(graph_.before(index, format::kRcx), {Use::Kind::kCount, index});
  }
  if (instruction.flow != x86::Flow::kNext && instruction.flow != x86::Flow::kStop) {
    add_transfer(index);
  }
}

void Uses::add_transfer(Index index) {
  const x86::Instruction& instruction = function_.instruction(index);
  if (instruction.flow == x86::Flow::kReturn) {
    for (const x86::Reg reg : kResultRegs) {
      add(graph_.before(index, reg), {Use::Kind::kReturned, index, reg});
    }
    const x86::Value result = graph_.before(index, format::kRax);
    has_several_results_ |= result_.value_or(result) != result;
    result_ = result;
    return;
  }
  const bool calls = function_.calls(index);
  if (instruction.flow == x86::Flow::kBranch) {
    add(graph_.before(index, x86::kFlags), {Use::Kind::kCondition, index});
  } else if (instruction.target == 0) {
    const x86::Reg reg = instruction.destination.reg;
    const auto target = reg != x86::kNoReg ? graph_.before(index, reg) : graph_.loaded(index);
    if (target) add(*target, {calls ? Use::Kind::kAddress : Use::Kind::kCondition, index});
  }
  if (!calls) return;
  has_several_results_ |= instruction.flow != x86::Flow::kCall;
  for (const x86::Reg reg : x86::kArgumentRegs) {
    add(graph_.before(index, reg), {Use::Kind::kArgument, index, reg});
  }
  for (x86::Reg reg = x86::kXmm0; reg < x86::kXmm0 + 2; ++reg) {
    add(graph_.before(index, reg), {Use::Kind::kArgument, index, reg});
  }
}

void Uses::add_inputs(x86::NodeId id) {
  using Kind = x86::Node::Kind;
  const x86::Node& node = graph_.node(id);
  if (node.kind == Kind::kLoad) loads_[node.inputs[0]].push_back(id);
  if (node.kind == Kind::kMerge && node.inputs.size() > 1) {
    merges_[function_.block_of(node.instruction)].push_back(id);
  }
  if (node.kind == Kind::kResult) results_[{node.instruction, node.reg}] = id;
  if (node.kind == Kind::kResult || node.kind == Kind::kAfterCall) {
    // Only a callee that the compiler has seen leaves a scratch register alone.
    const x86::Instruction& call = function_.instruction(node.instruction);
    if (node.reg == format::kRax || call.target == 0 ||
        !function_.image().starts_function(call.target)) {
      return;
    }
  }
  for (uint32_t which = 0; which < node.inputs.size(); ++which) {
    add(node.inputs[which], {Use::Kind::kInput, id, which});
  }
}

std::span<const Use> Uses::of(x86::NodeId node) const {
  return node < uses_.size() ? uses_[node] : std::span<const Use>();
}

std::optional<x86::NodeId> Uses::result_of(Index call, x86::Reg reg) const {
  const auto found = results_.find({call, reg});
  return found != results_.end() ? std::optional(found->second) : std::nullopt;
}

std::span<const x86::NodeId> Uses::merges_in(x86::Function::BlockId block) const {
  return nodes_under(merges_, block);
}

std::span<const x86::NodeId> Uses::loads_from(x86::Value address) const {
  return nodes_under(loads_, address);
}

std::optional<uint64_t> address_in(const x86::Image& image, x86::Value value) {
  const auto address = static_cast<uint64_t>(value.offset);
  const bool is_absolute = value.node == x86::ValueGraph::kZero && image.extent().begin != 0;
  if (value.node != x86::ValueGraph::kImageBase && !is_absolute) return std::nullopt;
  return image.extent().contains(address) ? std::optional(address) : std::nullopt;
}

}  // namespace ptmon::lab::code
