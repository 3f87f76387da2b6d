#include "analysis/x86/activation.h"

#include <algorithm>
#include <utility>

#include "common/binary/library_calls.h"

namespace ptmon::x86 {
namespace {

using Kind = Node::Kind;

constexpr size_t kMostPossibleCallers = 4;
constexpr unsigned kDeepestRecursion = 400;

uint64_t truncate(uint64_t value, unsigned size) {
  return size >= 8 ? value : value & ((uint64_t{1} << 8 * size) - 1);
}

std::optional<uint64_t> apply(const Node& node, uint64_t left, uint64_t right) {
  switch (node.operation) {
    case Operation::kMove: return truncate(left, node.size);
    case Operation::kSignExtend: {
      const unsigned unused = 64 - 8 * std::clamp<unsigned>(node.size, 1, 8);
      return static_cast<uint64_t>(static_cast<int64_t>(left << unused) >> unused);
    }
    case Operation::kLoadAddress: return left + right * node.size;
    case Operation::kAdd: return truncate(left + right, node.size);
    case Operation::kSubtract: return truncate(left - right, node.size);
    case Operation::kMultiply: return truncate(left * right, node.size);
    case Operation::kShiftLeft: return truncate(left << (right % 64), node.size);
    case Operation::kShiftRight: return truncate(left, node.size) >> (right % 64);
    case Operation::kAnd: return truncate(left & right, node.size);
    default: return std::nullopt;
  }
}

void bind(Activation& activation, Value value, uint64_t number) {
  number -= static_cast<uint64_t>(value.offset);
  const Node& node = activation.values().node(value.node);
  if (node.kind == Kind::kZero || node.kind == Kind::kImageBase || node.kind == Kind::kUnknown)
    return;
  if (!activation.numbers.try_emplace(value.node, number).second) return;
  // What a callee received is what its caller passed, though the caller's register is long gone.
  if (node.kind == Kind::kEntry && node.reg != format::kRsp && activation.callers.size() == 1) {
    const auto [caller, call] = activation.callers[0];
    bind(*caller, caller->values().before(call, node.reg), number);
  }
}

void bind_registers(Activation& activation, const Frame& frame) {
  const Point& point = activation.point;
  const Instruction& instruction = point.instruction();
  // A watchpoint traps after its instruction, whose output registers have lost their old values.
  RegSet usable = ~RegSet{0};
  if (!frame.interrupted && !point.function->calls(point.index)) usable = ~instruction.outputs;
  for (Reg reg = 0; reg < kGeneralCount; ++reg) {
    if (const auto number = frame.registers.get(reg); number && (usable & bit(reg)) != 0) {
      bind(activation, activation.values().before(point.index, reg), *number);
    }
  }
}

void bind_stack_words(Activation& activation, const Frame& frame, const ReadWord& read) {
  const Point& point = activation.point;
  const Value top = activation.values().before(point.index, format::kRsp);
  // The frame of a function that left by a tail call is gone.
  if (top.node != ValueGraph::kStack || !frame.registers.has(format::kRsp) ||
      point.function->is_tail_call(point.index))
    return;
  for (const auto& [offset, value] : activation.values().private_words_before(point.index)) {
    const auto word = offset >= top.offset
                          ? read(frame.registers.sp() + static_cast<uint64_t>(offset - top.offset))
                          : std::nullopt;
    if (word) bind(activation, value, *word);
  }
}

}  // namespace

Activation& Activations::add(const Point& point, std::optional<uint64_t> entry_stack) {
  Activation& activation = all_.emplace_back();
  activation.point = point;
  if (entry_stack) activation.numbers[ValueGraph::kStack] = entry_stack;
  return activation;
}

std::vector<Activation*> Activations::add_stack(std::span<const Frame> frames,
                                                const ReadWord& read) {
  std::vector<Activation*> stack;
  for (const Frame& frame : frames) {
    const auto module = space_.module_at(frame.site());
    const auto point = module && !module->is_runtime ? space_.point_at(frame.site()) : std::nullopt;
    Activation* inner = stack.empty() ? nullptr : stack.back();
    Activation* activation = stack.emplace_back(point ? &add(*point) : nullptr);
    if (inner != nullptr) inner->knows_callers = true;
    if (activation == nullptr) continue;
    activation->is_on_stack = true;
    if (inner == nullptr || frame.interrupted) continue;
    // If a tail call in between could not be put back, the arguments are not this caller's.
    const auto called = space_.callee_of(*point);
    if (called && called->function != inner->point.function) continue;
    inner->callers.push_back({activation, point->index});
    activation->callees[point->index] = inner;
  }
  for (size_t i = 0; i < frames.size(); ++i) {
    if (stack[i] == nullptr) continue;
    bind_registers(*stack[i], frames[i]);
    bind_stack_words(*stack[i], frames[i], read);
  }
  return stack;
}

std::optional<Point> Activations::target_of(Activation& caller, Function::Index call) {
  const Point site = caller.point.at(call);
  if (!site.function->calls(call)) return std::nullopt;
  if (site.instruction().target != 0 || !site.import().empty()) return space_.callee_of(site);
  const Reg reg = site.instruction().destination.reg;
  const auto pointer =
      reg != kNoReg ? caller.values().before(call, reg) : caller.values().loaded(call);
  const auto target = pointer ? number({&caller, *pointer}) : std::nullopt;
  const auto module = target ? space_.module_at(*target) : std::nullopt;
  const auto entry = module && !module->is_runtime ? space_.point_at(*target) : std::nullopt;
  return entry && entry->address() == module->bias + entry->function->entry() ? entry
                                                                              : std::nullopt;
}

std::optional<Point> Activations::target_of(const Frame& frame) {
  const auto call = frame.interrupted ? std::nullopt : space_.point_at(frame.site());
  if (!call || call->instruction().target != 0)
    return call ? space_.callee_of(*call) : std::nullopt;
  Activation& caller = add(*call);
  caller.is_on_stack = caller.knows_callers = true;
  bind_registers(caller, frame);
  return target_of(caller, call->index);
}

Activation* Activations::callee(Activation& caller, Function::Index call) {
  const auto [known, fresh] = caller.callees.try_emplace(call, nullptr);
  if (!fresh || caller.depth >= deepest_ || all_.size() >= most_) return known->second;
  const std::optional<Point> entry = target_of(caller, call);
  if (!entry) return nullptr;
  Activation& activation = add(*entry);
  activation.depth = caller.depth + 1;
  activation.knows_callers = true;
  activation.callers.push_back({&caller, call});
  return known->second = &activation;
}

std::span<const Activation::Link> Activations::callers(Activation& activation) {
  if (std::exchange(activation.knows_callers, true) || activation.depth >= deepest_) {
    return activation.callers;
  }
  const Placement& module = activation.point.module;
  const std::span<const Instruction> calls = activation.function().callers();
  if (calls.size() > kMostPossibleCallers) return {};
  for (const Instruction& call : calls) {
    const auto point = space_.point_at(module.bias + call.address);
    if (!point) continue;
    Activation& caller = add(*point);
    caller.depth = activation.depth + 1;
    activation.callers.push_back({&caller, point->index});
  }
  return activation.callers;
}

std::vector<std::pair<Term, Function::Index>> Activations::results(Activation& callee, Reg reg) {
  std::vector<std::pair<Term, Function::Index>> found;
  for (const Function::Block& block : callee.function().blocks()) {
    if (callee.function().instruction(block.last).flow == Flow::kReturn) {
      found.emplace_back(Term{&callee, callee.values().before(block.last, reg)}, block.last);
    } else if (callee.function().is_tail_call(block.last)) {
      Activation* next = this->callee(callee, block.last);
      if (next == nullptr) continue;
      const auto more = results(*next, reg);
      found.insert(found.end(), more.begin(), more.end());
    }
  }
  return found;
}

std::optional<Term> Activations::step_toward_origin(const Term& term) {
  Activation& activation = *term.activation;
  const Node& node = term.node();
  if (node.kind == Kind::kAfterCall || (node.kind == Kind::kLoad && node.stored_exactly)) {
    return Term{&activation, node.inputs.back()};
  }
  if (node.kind == Kind::kEntry && node.reg != format::kRsp && callers(activation).size() == 1) {
    const auto [caller, call] = activation.callers[0];
    return Term{caller, caller->values().before(call, node.reg)};
  }
  if (node.kind == Kind::kResult) {
    Activation* called = callee(activation, node.instruction);
    if (called == nullptr) return std::nullopt;
    if (const auto found = results(*called, node.reg); found.size() == 1) return found[0].first;
  }
  return std::nullopt;
}

Term Activations::origin(Term term) {
  for (unsigned steps = 0; steps < kDeepestRecursion; ++steps) {
    const auto next = step_toward_origin(term);
    if (!next) break;
    term = {next->activation, next->value.plus(term.value.offset)};
  }
  return term;
}

std::optional<uint64_t> Activations::compute(Activation& activation, const Node& node) {
  if (node.operation == Operation::kOther || node.inputs.empty()) return std::nullopt;
  const auto left = number({&activation, node.inputs.front()});
  const auto right = number({&activation, node.inputs.back()});
  return left && right ? apply(node, *left, *right) : std::nullopt;
}

std::optional<uint64_t> Activations::load(Activation& activation, const Node& node) {
  const Term address = origin({&activation, node.inputs[0]});
  // The stack of a function that has returned holds other things by now.
  if (address.value.node == ValueGraph::kStack && !address.activation->is_on_stack) {
    if (node.stored_exactly) return number({&activation, node.inputs.back()});
    std::optional<Value> stored;
    for (Function::Index index = 0; index < address.activation->function().size(); ++index) {
      const auto& store = address.activation->values().store(index);
      if (!store || store->address != address.value) continue;
      if (std::exchange(stored, store->value)) return std::nullopt;
    }
    return stored ? number({address.activation, *stored}) : std::nullopt;
  }
  const auto location = number({&activation, node.inputs[0]});
  if (!location || node.size > 8) return std::nullopt;
  if (const auto value = space_.read(*location, node.size)) return value;
  const Placement& module = activation.point.module;
  const std::string_view import = module.image->import_in_slot(*location - module.bias);
  return import.empty() ? std::nullopt : space_.find_export(import);
}

std::optional<uint64_t> Activations::result(Activation& activation, const Node& node) {
  const Point call = activation.point.at(node.instruction);
  if (node.reg == format::kRax) {
    // An allocator's wrapper that ends in a tail call is recorded under its caller's site.
    const auto block = space_.block_allocated_by(call.module.bias + call.instruction().end());
    if (block) return block;
  }
  Activation* called = callee(activation, node.instruction);
  if (called == nullptr || called->is_on_stack) return std::nullopt;
  // If the callee returns either a pointer or null, the program is taken to have got the pointer.
  std::optional<uint64_t> agreed;
  for (const auto& [term, index] : results(*called, node.reg)) {
    if (term.value == Value{}) continue;
    const auto value = number(term);
    if (!value || (agreed && agreed != value)) return std::nullopt;
    agreed = value;
  }
  return agreed;
}

std::optional<uint64_t> Activations::entry_value(Activation& activation, Reg reg) {
  if (callers(activation).size() == 1) {
    const auto [caller, call] = activation.callers[0];
    const bool pushed = reg == format::kRsp && !caller->function().is_tail_call(call);
    return number({caller, caller->values().before(call, reg).plus(pushed ? -8 : 0)});
  }
  if (reg != format::kRdi) return std::nullopt;
  return space_.thread_argument_of(activation.point.module.bias + activation.function().entry());
}

std::optional<uint64_t> Activations::merged(Activation& activation, const Node& node) {
  std::optional<uint64_t> agreed;
  for (const Value& input : node.inputs) {
    const auto value = number({&activation, input});
    if (!value || (agreed && agreed != value)) return std::nullopt;
    agreed = value;
  }
  return agreed;
}

void Activations::start_over(Facts facts) {
  facts_ = std::move(facts);
  for (Activation* activation : std::exchange(numbered_, {})) activation->numbers.clear();
}

std::optional<uint64_t> Activations::number(Term term) {
  Activation& activation = *term.activation;
  // The node is entered as unknown first, which ends the search where a value depends on itself.
  const auto [entry, fresh] = activation.numbers.try_emplace(term.value.node, std::nullopt);
  if (fresh && facts_) {
    numbered_.push_back(&activation);
    entry->second = facts_(activation, term.value.node);
  }
  if (fresh && !entry->second && recursion_ < kDeepestRecursion) {
    ++recursion_;
    const Node& node = term.node();
    switch (node.kind) {
      case Kind::kZero: entry->second = 0; break;
      case Kind::kImageBase: entry->second = activation.point.module.bias; break;
      case Kind::kEntry: entry->second = entry_value(activation, node.reg); break;
      case Kind::kLoad: entry->second = load(activation, node); break;
      case Kind::kCompute: entry->second = compute(activation, node); break;
      case Kind::kResult: entry->second = result(activation, node); break;
      case Kind::kAfterCall: entry->second = number({&activation, node.inputs[0]}); break;
      case Kind::kMerge: entry->second = merged(activation, node); break;
      case Kind::kUnknown: break;
    }
    --recursion_;
  }
  if (!entry->second) return std::nullopt;
  return *entry->second + static_cast<uint64_t>(term.value.offset);
}

}  // namespace ptmon::x86
