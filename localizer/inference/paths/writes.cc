#include "localizer/inference/paths/writes.h"

#include "common/binary/library_calls.h"

namespace ptmon::inference::paths {
namespace {

using x86::CallEffect;
using x86::Range;
using x86::ValueGraph;

constexpr size_t kMostRunsExamined = 400;
constexpr size_t kMostRunsKept = 2;
constexpr uint64_t kAssumedLength = 32;

uint64_t bytes_of(uint64_t value, uint64_t offset, uint64_t size) {
  if (offset >= sizeof value) return 0;
  value >>= 8 * offset;
  return size >= sizeof value ? value : value & ((uint64_t{1} << 8 * size) - 1);
}

bool is_new_block(const x86::Term& origin) {
  return origin.node().kind == x86::Node::Kind::kResult &&
         x86::effect_of(origin.activation->point.at(origin.node().instruction).import()) ==
             CallEffect::kAllocates;
}

// The heap block, the global variable or the stack that holds an address. Empty if unknown.
Range extent_around(const decoder::Snapshot& snapshot, uint64_t address) {
  if (const decoder::Block* allocation = snapshot.calls().block_at(address, format::kForever))
    return {allocation->address, allocation->address + allocation->size};
  if (const auto module = snapshot.module_at(address)) {
    const auto* symbol = snapshot.binary_at(address)->symbols().containing(address - module->bias);
    if (symbol == nullptr) return {};
    return {module->bias + symbol->address, module->bias + symbol->address + symbol->size};
  }
  const auto owners = snapshot.stack_index().owners_of(address);
  return owners.empty() ? Range() : decoder::stack_range(*owners.front());
}

}  // namespace

Writes::Writes(const decoder::Snapshot& snapshot, Budget& budget, History& history, Values& values)
    : snapshot_(snapshot), budget_(budget), history_(history), values_(values) {
  std::vector<BlockId> blocks = history.blocks();
  // The budget goes to the past first, since the future is far larger.
  std::stable_partition(blocks.begin(), blocks.end(), [&](BlockId block) {
    return history.steps()[history.future()].paths->find(block) == nullptr ||
           history.steps_with(block).size() > 1;
  });
  const size_t most_writers = budget.writers.left() / 5;
  for (const BlockId block : blocks) {
    if (writers_.size() < most_writers &&
        budget.affords_values_of(history.graph()[block].activation->function()))
      list_writers(block);
  }
  budget.has_refused |= writers_.size() >= most_writers;
  budget.writers.spend(writers_.size());
}

void Writes::list_writers(BlockId id) {
  const BasicBlock& block = history_.graph()[id];
  x86::Activation& activation = *block.activation;
  const auto add = [&](Writer writer) {
    const x86::Term origin = history_.activations().origin(writer.pointer);
    const std::set<int64_t>& escaped = origin.activation->values().escaped_offsets();
    writer.is_in_new_block = is_new_block(origin);
    writer.is_on_stack = origin.value.node == ValueGraph::kStack;
    const bool is_private =
        writer.is_on_stack && (escaped.empty() || *escaped.begin() > origin.value.offset);
    if (!is_private && origin.node().kind != x86::Node::Kind::kUnknown)
      writers_.push_back(std::move(writer));
  };
  for (Index index = block.first; index <= block.last; ++index) {
    const x86::Instruction& instruction = activation.function().instruction(index);
    if (instruction.store() == nullptr) continue;
    const auto& store = activation.values().store(index);
    if (!store) continue;
    const uint64_t size = instruction.repeats ? 0 : store->size;
    add({id, index, {&activation, store->address}, size, std::nullopt, store->value});
  }
  if (block.import.empty()) return;
  const auto argument = [&](unsigned number) {
    return activation.values().before(block.last, x86::kArgumentRegs[number]);
  };
  const CallEffect effect = x86::effect_of(block.import);
  if (effect == CallEffect::kCopies || effect == CallEffect::kFills) {
    Writer writer{id, block.last, {&activation, argument(0)}};
    const bool is_zeroing = block.import.find("bzero") != block.import.npos;
    if (is_zeroing || block.import.find("mem") != block.import.npos)
      writer.length = argument(is_zeroing ? 1 : 2);
    if (effect == CallEffect::kFills && (is_zeroing || argument(1) == x86::Value()))
      writer.value = x86::Value();
    add(writer);
  } else if (const auto container = x86::container_changed_by(block.import)) {
    add({id, block.last, {&activation, argument(*container)}, 2 * sizeof(uint64_t)});
  }
}

const std::optional<symbols::Variable>& Writes::type_of(Writer& writer) {
  if (!writer.is_typed && budget_.types.spend()) {
    writer.is_typed = true;
    writer.type = paths::type_of(snapshot_, history_.activations(), writer.pointer, writer.index);
  }
  return writer.type;
}

std::vector<std::optional<symbols::Variable>> Writes::stored_in(uint32_t first_step,
                                                                uint32_t last_step) {
  std::vector<std::optional<symbols::Variable>> fields;
  for (Writer& writer : writers_) {
    const std::vector<uint32_t>& steps = history_.steps_with(writer.block);
    const auto step = std::ranges::lower_bound(steps, first_step);
    if (!writer.is_on_stack && !writer.is_in_new_block && step != steps.end() && *step <= last_step)
      fields.push_back(type_of(writer));
  }
  return fields;
}

bool Writes::has_field(Writer& writer, const WriteQuery& query, uint64_t size) {
  if (!query.type || !type_of(writer) || !writer.type) return false;
  if (field_of(*writer.type) == field_of(*query.type)) return true;
  // `memset(s, 0, sizeof *s)`, or a 16-byte store, is typed by its first field but reaches later
  // ones.
  const int64_t inside = query.type->offset - writer.type->offset;
  return owner_of(*writer.type) == owner_of(*query.type) && !owner_of(*query.type).empty() &&
         writer.type->owner_size == query.type->owner_size && inside > 0 &&
         static_cast<uint64_t>(inside) < (size != 0 ? size : query.type->owner_size);
}

const InferredCell& Writes::cell_of(Writer& writer, const Moment& moment) {
  const auto [entry, is_new] = writer.cells.try_emplace(moment.step);
  if (!is_new) return entry->second;
  entry->second = cell_at(values_, writer.pointer, writer.size, moment);
  if (const auto length = writer.length
                              ? values_.number({writer.pointer.activation, *writer.length}, moment)
                              : std::nullopt)
    entry->second.size = length->value;
  return entry->second;
}

std::optional<AliasMatch> Writes::compare(Writer& writer, const InferredCell& cell,
                                          const WriteQuery& query) {
  const InferredCell& goal = query.cell;
  const auto& mine = cell.address_or_base();
  const auto& theirs = goal.address_or_base();
  const auto by_field = [&](AliasMatch match) {
    return has_field(writer, query, cell.size) ? std::optional(match) : std::nullopt;
  };
  if (!mine && writer.is_on_stack && theirs && !query.is_on_stack) return std::nullopt;
  if (!mine || !theirs) return by_field(AliasMatch::kField);
  const bool is_guess = mine->is_guess || theirs->is_guess;
  bool is_near = false;
  if (cell.address && goal.address) {
    const Range written{mine->value, mine->value + (cell.size != 0 ? cell.size : kAssumedLength)};
    if (written.overlaps({theirs->value, theirs->value + goal.size}))
      return is_guess ? AliasMatch::kAddressNow : AliasMatch::kAddress;
    is_near = cell.size == 0 && mine->value < theirs->value && has_field(writer, query, 0) &&
              theirs->value - mine->value < query.type->owner_size;
  } else {
    constexpr uint64_t kLargestUntyped = 1 << 16;
    const Range extent = extent_around(snapshot_, theirs->value);
    if (extent.end == 0) return by_field(AliasMatch::kField);
    // `slots[i] = 0` with `i` unknown may have hit any element of the same array.
    is_near = extent.contains(mine->value) &&
              (has_field(writer, query, cell.size) ||
               ((!writer.type || !query.type) && extent.end - extent.begin <= kLargestUntyped &&
                (cell.size == 0 || cell.size >= query.read_size)));
  }
  if (is_near) return AliasMatch::kBlock;
  // `current->n = 0` may have gone to the object that was read, if `current` has changed since. A
  // local variable never moves.
  const bool may_have_moved = is_guess && !writer.is_on_stack && !query.is_on_stack;
  return may_have_moved ? by_field(AliasMatch::kOtherObject) : std::nullopt;
}

std::optional<FoundWrite> Writes::examine(Writer& writer, const Moment& moment,
                                          const WriteQuery& query) {
  if (history_.occurrence_of(moment) == nullptr || history_.is_mere_guess(moment))
    return std::nullopt;
  if (!writer.cells.contains(moment.step) && !budget_.addresses.spend()) return std::nullopt;
  const InferredCell& cell = cell_of(writer, moment);
  // A block that has yet to be allocated cannot be the one that was read.
  if (!cell.address && moment.step == history_.future() && writer.is_in_new_block)
    return std::nullopt;
  const auto match = compare(writer, cell, query);
  if (!match) return std::nullopt;

  FoundWrite found{history_.describe(moment), moment};
  InferredAccess& access = found.access;
  access.op = Op::kWrite;
  access.match = *match;
  const decoder::Call* last_call = history_.waypoints()[moment.step].call;
  access.fills_fresh_block =
      writer.is_in_new_block &&
      (!cell.address || (last_call != nullptr && last_call->op == format::SyncOp::kAlloc));
  const x86::Point point = writer.pointer.activation->point.at(writer.index);
  access.is_update = point.instruction().load() != nullptr && writer.size != 0 && writer.value;
  access.is_atomic =
      point.module.image->is_atomic(point.instruction()) || (query.type && query.type->is_atomic);
  std::optional<Number> value;
  if (writer.value && !access.is_update)
    value = values_.number({writer.pointer.activation, *writer.value}, moment);
  const bool has_addresses = *match <= AliasMatch::kAddressNow;
  const uint64_t offset = has_addresses ? query.read.begin - cell.address->value : 0;
  const bool covers =
      has_addresses ? offset < cell.size && query.read_size <= cell.size - offset
                    : writer.type && query.type &&
                          (writer.type->field == query.type->field ? cell.size >= query.read_size
                                                                   : cell.size > sizeof(uint64_t));
  if (value && !value->is_guess && covers && (cell.size <= sizeof(uint64_t) || value->value == 0))
    access.value = bytes_of(value->value, offset, query.read_size);

  const auto& address = cell.address_or_base();
  const decoder::Block* allocation =
      address ? snapshot_.calls().block_at(address->value, query.read_by) : nullptr;
  if (allocation == nullptr) return found;
  // A write before the block was allocated went to an earlier block at the same address.
  if (access.time.end < allocation->allocated_at ||
      (access.time.end == allocation->allocated_at && allocation->thread == access.thread))
    return std::nullopt;
  access.is_by_allocator = allocation->thread == access.thread;
  const auto waypoints = history_.waypoints();
  // In `p = malloc(n); lock(&m); p->id = 1;` no other thread can have `p` before the next unlock.
  for (uint32_t step = moment.step + 1;
       allocation->thread == access.thread && step-- > 0 &&
       !history_.releases_between(step, std::min(step + 1, moment.step));) {
    const decoder::Call* call =
        waypoints[step].completion != nullptr ? waypoints[step].completion : waypoints[step].call;
    access.fills_fresh_block |= call != nullptr && call->op == format::SyncOp::kAlloc &&
                                call->object == allocation->address;
  }
  return found;
}

void Writes::add_runs(Writer& writer, const WriteQuery& query, std::vector<FoundWrite>& found) {
  const std::vector<uint32_t>& steps = history_.steps_with(writer.block);
  std::vector<FoundWrite> earlier;
  std::vector<FoundWrite> later;
  for (size_t i = steps.size(); i-- > steps.size() - std::min(steps.size(), kMostRunsExamined);) {
    auto run = examine(writer, {steps[i], writer.block, writer.index}, query);
    if (run) (run->access.time.begin < query.read_by ? earlier : later).push_back(std::move(*run));
    // Most stores go to something else altogether, and a few executions show that. Only a store to
    // the same field, such as `c->state = 0` for one `c` after another, is searched further back.
    if (steps.size() - i > kMostRunsKept && earlier.empty() &&
        (writer.pointer.value.node == ValueGraph::kImageBase ||
         !has_field(writer, query, writer.size)))
      break;
  }
  std::ranges::reverse(later);
  const size_t first = found.size();
  for (std::vector<FoundWrite>* runs : {&earlier, &later}) {
    std::ranges::stable_sort(*runs, {}, [](const FoundWrite& run) { return run.access.match; });
    found.insert(found.end(), runs->begin(),
                 runs->begin() + static_cast<ptrdiff_t>(std::min(runs->size(), kMostRunsKept)));
  }
  for (size_t i = first; i < found.size(); ++i) {
    found[i].access.times =
        static_cast<uint32_t>(std::ranges::count_if(earlier, [&](const FoundWrite& other) {
          return other.access.match <= std::max(found[i].access.match, AliasMatch::kField);
        }));
  }
}

// Adds the thread's last free of the variable's block, or without an address of one of its type.
void Writes::add_frees(const WriteQuery& query, std::vector<FoundWrite>& found) {
  const auto& address = query.cell.address_or_base();
  const decoder::Block* allocation =
      address ? snapshot_.calls().block_at(address->value, query.read_by) : nullptr;
  uint64_t start = address ? address->value - static_cast<uint64_t>(query.offset) : 0;
  if (allocation != nullptr) start = allocation->address;
  const auto waypoints = history_.waypoints();
  for (auto waypoint = static_cast<uint32_t>(waypoints.size()); waypoint-- > 1;) {
    const decoder::Call* call = waypoints[waypoint].call;
    if (call == nullptr || call->op != format::SyncOp::kFree || (address && call->object != start))
      continue;
    const BlockId id = waypoints[waypoint].blocks.back();
    const BasicBlock& block = history_.graph()[id];
    Writer writer{id,
                  block.last,
                  {block.activation, block.activation->values().before(block.last, format::kRdi)}};
    if (!address && (!query.type || owner_of(*query.type).empty() || !type_of(writer) ||
                     !writer.type || owner_of(*writer.type) != owner_of(*query.type)))
      continue;
    const Moment moment{waypoint - 1, id, block.last};
    InferredAccess access = history_.describe(moment);
    access.op = Op::kFree;
    access.frees_own_block = is_new_block(history_.activations().origin(writer.pointer));
    access.certainty = Certainty::kRan;
    access.time = call->time;
    access.is_reused = allocation != nullptr && call->time.end <= allocation->allocated_at &&
                       waypoints[waypoint].completion == nullptr;
    // realloc has left the block where it was.
    if (waypoints[waypoint].completion != nullptr &&
        waypoints[waypoint].completion->object == call->object)
      continue;
    // The reader itself has allocated the memory anew, so this free was of an unrelated block.
    if (access.is_reused && allocation->thread == query.reader) return;
    access.match = match_by(address);
    found.push_back({access, moment});
    return;
  }
}

std::vector<FoundWrite> Writes::to(const WriteQuery& query) {
  std::vector<FoundWrite> found;
  const auto& address = query.cell.address_or_base();
  const decoder::Dump& dump = snapshot_.dump();
  const auto thread = dump.threads.find(history_.thread());
  const bool may_be_on_stack =
      !address || (thread != dump.threads.end() &&
                   decoder::stack_range(thread->second.head).contains(address->value));
  for (Writer& writer : writers_) {
    if (budget_.limits.is_past_deadline()) break;
    if (may_be_on_stack || !writer.is_on_stack) add_runs(writer, query, found);
  }
  add_frees(query, found);
  return found;
}

}  // namespace ptmon::inference::paths
