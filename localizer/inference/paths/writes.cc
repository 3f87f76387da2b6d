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

}  // namespace

Writes::Writes(const decoder::Snapshot& snapshot, Budget& budget, History& history, Values& values)
    : snapshot_(snapshot), budget_(budget), history_(history), values_(values) {
  std::vector<PieceId> pieces = history.pieces();
  // The past comes before the future, which is far larger.
  std::stable_partition(pieces.begin(), pieces.end(), [&](PieceId piece) {
    return history.steps()[history.future()].span->find(piece) == nullptr ||
           history.steps_with(piece).size() > 1;
  });
  const size_t most_writers = budget.writers.left() / 5;
  for (const PieceId piece : pieces) {
    if (writers_.size() < most_writers &&
        budget.affords_values_of(history.graph()[piece].activation->function()))
      list_writers(piece);
  }
  budget.has_refused |= writers_.size() >= most_writers;
  budget.writers.spend(writers_.size());
}

void Writes::list_writers(PieceId id) {
  const Piece& piece = history_.graph()[id];
  x86::Activation& activation = *piece.activation;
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
  for (Index index = piece.first; index <= piece.last; ++index) {
    const x86::Instruction& instruction = activation.function().instruction(index);
    if (instruction.store() == nullptr) continue;
    if (const auto& store = activation.values().store(index))
      add({id,
           index,
           {&activation, store->address},
           instruction.repeats ? 0U : store->size,
           std::nullopt,
           store->value});
  }
  if (piece.import.empty()) return;
  const auto argument = [&](unsigned number) {
    return activation.values().before(piece.last, x86::kArgumentRegs[number]);
  };
  const CallEffect effect = x86::effect_of(piece.import);
  if (effect == CallEffect::kCopies || effect == CallEffect::kFills) {
    Writer writer{id, piece.last, {&activation, argument(0)}};
    const bool is_zeroing = piece.import.find("bzero") != piece.import.npos;
    if (is_zeroing || piece.import.find("mem") != piece.import.npos)
      writer.length = argument(is_zeroing ? 1 : 2);
    if (effect == CallEffect::kFills && (is_zeroing || argument(1) == x86::Value()))
      writer.value = x86::Value();
    add(writer);
  } else if (const auto container = x86::container_changed_by(piece.import)) {
    add({id, piece.last, {&activation, argument(*container)}, 2 * sizeof(uint64_t)});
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
    const std::vector<uint32_t>& steps = history_.steps_with(writer.piece);
    const auto step = std::ranges::lower_bound(steps, first_step);
    if (!writer.is_on_stack && !writer.is_in_new_block && step != steps.end() && *step <= last_step)
      fields.push_back(type_of(writer));
  }
  return fields;
}

bool Writes::has_field(Writer& writer, const Wanted& wanted, uint64_t size) {
  if (!wanted.type || !type_of(writer) || !writer.type) return false;
  if (field_of(*writer.type) == field_of(*wanted.type)) return true;
  // A vector or a memset reaches the later fields too.
  const int64_t inside = wanted.type->offset - writer.type->offset;
  return owner_of(*writer.type) == owner_of(*wanted.type) && !owner_of(*wanted.type).empty() &&
         writer.type->owner_size == wanted.type->owner_size && inside > 0 &&
         static_cast<uint64_t>(inside) < (size != 0 ? size : wanted.type->owner_size);
}

const Cell& Writes::cell_of(Writer& writer, const Moment& moment) {
  const auto [entry, is_new] = writer.cells.try_emplace(moment.step);
  if (!is_new) return entry->second;
  entry->second = cell_at(values_, writer.pointer, writer.size, moment);
  if (const auto length = writer.length
                              ? values_.number({writer.pointer.activation, *writer.length}, moment)
                              : std::nullopt)
    entry->second.size = length->value;
  return entry->second;
}

std::optional<Match> Writes::compare(Writer& writer, const Cell& cell, const Wanted& wanted) {
  const Cell& goal = wanted.cell;
  const auto mine = cell.address ? cell.address : cell.base;
  const auto theirs = goal.address ? goal.address : goal.base;
  if (!mine || !theirs)
    return !(writer.is_on_stack && theirs && !wanted.is_on_stack) &&
                   has_field(writer, wanted, cell.size)
               ? std::optional(Match::kField)
               : std::nullopt;
  const bool is_guess = mine->is_guess || theirs->is_guess;
  bool is_near = false;
  if (cell.address && goal.address) {
    const Range written{mine->value, mine->value + (cell.size != 0 ? cell.size : kAssumedLength)};
    if (written.overlaps({theirs->value, theirs->value + goal.size}))
      return is_guess ? Match::kAddressNow : Match::kAddress;
    is_near = cell.size == 0 && mine->value < theirs->value && has_field(writer, wanted, 0) &&
              theirs->value - mine->value < wanted.type->owner_size;
  } else {
    constexpr uint64_t kLargestUntyped = 1 << 16;
    const Range extent = extent_around(snapshot_, theirs->value);
    if (extent.end == 0)
      return has_field(writer, wanted, cell.size) ? std::optional(Match::kField) : std::nullopt;
    is_near = extent.contains(mine->value) &&
              (has_field(writer, wanted, cell.size) ||
               ((!writer.type || !wanted.type) && extent.end - extent.begin <= kLargestUntyped &&
                (cell.size == 0 || cell.size >= wanted.read_size)));
  }
  if (is_near) return Match::kBlock;
  // A thread's locals stay where they are.
  const bool may_have_moved = is_guess && !writer.is_on_stack && !wanted.is_on_stack;
  return may_have_moved && has_field(writer, wanted, cell.size) ? std::optional(Match::kOtherObject)
                                                                : std::nullopt;
}

std::optional<FoundWrite> Writes::examine(Writer& writer, const Moment& moment,
                                          const Wanted& wanted) {
  if (history_.place_of(moment) == nullptr || history_.is_mere_guess(moment)) return std::nullopt;
  if (!writer.cells.contains(moment.step) && !budget_.addresses.spend()) return std::nullopt;
  const Cell& cell = cell_of(writer, moment);
  if (!cell.address && moment.step == history_.future() && writer.is_in_new_block)
    return std::nullopt;
  const auto match = compare(writer, cell, wanted);
  if (!match) return std::nullopt;

  FoundWrite found{history_.describe(moment), moment};
  InferredAccess& access = found.access;
  access.op = Op::kWrite;
  access.match = *match;
  const decoder::Call* last_call = history_.anchors()[moment.step].call;
  access.fills_fresh_block =
      writer.is_in_new_block &&
      (!cell.address || (last_call != nullptr && last_call->op == format::SyncOp::kAlloc));
  access.is_update =
      writer.pointer.activation->function().instruction(writer.index).load() != nullptr &&
      writer.size != 0 && writer.value;
  const x86::Point point = writer.pointer.activation->point.at(writer.index);
  access.is_atomic =
      point.module.image->is_atomic(point.instruction()) || (wanted.type && wanted.type->is_atomic);
  std::optional<Number> value;
  if (writer.value && !access.is_update)
    value = values_.number({writer.pointer.activation, *writer.value}, moment);
  const bool has_addresses = *match <= Match::kAddressNow;
  const uint64_t offset = has_addresses ? wanted.read.begin - cell.address->value : 0;
  const bool covers =
      has_addresses ? offset < cell.size && wanted.read_size <= cell.size - offset
                    : writer.type && wanted.type &&
                          (writer.type->field == wanted.type->field ? cell.size >= wanted.read_size
                                                                    : cell.size > sizeof(uint64_t));
  if (value && !value->is_guess && covers && (cell.size <= sizeof(uint64_t) || value->value == 0))
    access.value = bytes_of(value->value, offset, wanted.read_size);

  const auto address = cell.address ? cell.address : cell.base;
  const decoder::Block* block =
      address ? snapshot_.calls().block_at(address->value, wanted.read_by) : nullptr;
  if (block == nullptr) return found;
  // The memory was another block's then.
  if (access.time.end < block->allocated_at ||
      (access.time.end == block->allocated_at && block->thread == access.thread))
    return std::nullopt;
  access.is_by_allocator = block->thread == access.thread;
  const auto anchors = history_.anchors();
  for (uint32_t step = moment.step + 1;
       block->thread == access.thread && step-- > 0 &&
       !history_.releases_between(step, std::min(step + 1, moment.step));) {
    const decoder::Call* call =
        anchors[step].completion != nullptr ? anchors[step].completion : anchors[step].call;
    access.fills_fresh_block |=
        call != nullptr && call->op == format::SyncOp::kAlloc && call->object == block->address;
  }
  return found;
}

void Writes::add_runs(Writer& writer, const Wanted& wanted, std::vector<FoundWrite>& found) {
  const std::vector<uint32_t>& steps = history_.steps_with(writer.piece);
  std::vector<FoundWrite> earlier;
  std::vector<FoundWrite> later;
  for (size_t i = steps.size(); i-- > steps.size() - std::min(steps.size(), kMostRunsExamined);) {
    auto run = examine(writer, {steps[i], writer.piece, writer.index}, wanted);
    if (run) (run->access.time.begin < wanted.read_by ? earlier : later).push_back(std::move(*run));
    // Most instructions write something else altogether, and only one of the type may have come by
    // once.
    if (steps.size() - i > kMostRunsKept && earlier.empty() &&
        (writer.pointer.value.node == ValueGraph::kImageBase ||
         !has_field(writer, wanted, writer.size)))
      break;
  }
  const auto is_closer = [](const FoundWrite& a, const FoundWrite& b) {
    return a.access.match < b.access.match;
  };
  std::reverse(later.begin(), later.end());
  const size_t first = found.size();
  for (std::vector<FoundWrite>* runs : {&earlier, &later}) {
    std::stable_sort(runs->begin(), runs->end(), is_closer);
    found.insert(found.end(), runs->begin(),
                 runs->begin() + static_cast<ptrdiff_t>(std::min(runs->size(), kMostRunsKept)));
  }
  for (size_t i = first; i < found.size(); ++i) {
    found[i].access.times = static_cast<uint32_t>(
        std::count_if(earlier.begin(), earlier.end(), [&](const FoundWrite& other) {
          return other.access.match <= std::max(found[i].access.match, Match::kField);
        }));
  }
}

void Writes::add_frees(const Wanted& wanted, std::vector<FoundWrite>& found) {
  const auto address = wanted.cell.address ? wanted.cell.address : wanted.cell.base;
  const decoder::Block* block =
      address ? snapshot_.calls().block_at(address->value, wanted.read_by) : nullptr;
  uint64_t start = address ? address->value - static_cast<uint64_t>(wanted.offset) : 0;
  if (block != nullptr) start = block->address;
  const auto anchors = history_.anchors();
  for (auto anchor = static_cast<uint32_t>(anchors.size()); anchor-- > 1;) {
    const decoder::Call* call = anchors[anchor].call;
    if (call == nullptr || call->op != format::SyncOp::kFree || (address && call->object != start))
      continue;
    const PieceId id = anchors[anchor].pieces.back();
    const Piece& piece = history_.graph()[id];
    Writer writer{id,
                  piece.last,
                  {piece.activation, piece.activation->values().before(piece.last, format::kRdi)}};
    if (!address && (!wanted.type || owner_of(*wanted.type).empty() || !type_of(writer) ||
                     !writer.type || owner_of(*writer.type) != owner_of(*wanted.type)))
      continue;
    const Moment moment{anchor - 1, id, piece.last};
    InferredAccess access = history_.describe(moment);
    access.op = Op::kFree;
    access.frees_own_block = is_new_block(history_.activations().origin(writer.pointer));
    access.certainty = Certainty::kRan;
    access.time = call->time;
    access.is_reused = block != nullptr && call->time.end <= block->allocated_at &&
                       anchors[anchor].completion == nullptr;
    // realloc has left the block where it was.
    if (anchors[anchor].completion != nullptr && anchors[anchor].completion->object == call->object)
      continue;
    if (access.is_reused && block->thread == wanted.reader) return;
    access.match = !address            ? Match::kField
                   : address->is_guess ? Match::kAddressNow
                                       : Match::kAddress;
    found.push_back({access, moment});
    return;
  }
}

std::vector<FoundWrite> Writes::to(const Wanted& wanted) {
  std::vector<FoundWrite> found;
  const auto address = wanted.cell.address ? wanted.cell.address : wanted.cell.base;
  const decoder::Dump& dump = snapshot_.dump();
  const auto thread = dump.threads.find(history_.thread());
  const bool may_be_on_stack =
      !address || (thread != dump.threads.end() &&
                   decoder::stack_range(thread->second.head).contains(address->value));
  for (Writer& writer : writers_) {
    if (budget_.limits.is_past_deadline()) break;
    if (may_be_on_stack || !writer.is_on_stack) add_runs(writer, wanted, found);
  }
  add_frees(wanted, found);
  return found;
}

}  // namespace ptmon::inference::paths
