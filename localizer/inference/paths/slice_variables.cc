#include "localizer/inference/paths/slice_variables.h"

#include "decoder/snapshot/locations.h"
#include "localizer/inference/paths/recorded.h"

namespace ptmon::inference::paths {
namespace {

using x86::SlicedRead;

constexpr size_t kMostReadsOfOne = 24;
constexpr uint64_t kLargestContainer = 256;
// What a stack variable adds to its distance if only a library has its address: `stat(path, &st)`.
constexpr unsigned kUnlikelyShared = 8;

// Escape analysis: where the address of a stack variable goes, and so whether another thread could
// have it.
enum class Exposure { kPrivate, kLentToLibrary, kHandedOut };

// Whether the callee may give a pointer to another thread. A library does so only in a call such as
// `pthread_create(&t, 0, work, &local)`.
bool may_hand_on(const decoder::Snapshot& snapshot, const x86::Point& call) {
  const auto callee = snapshot.callee_of(call);
  if (!callee) return call.import().empty() || call.import().ends_with("_create");
  const Site& site = snapshot.catalog().site(snapshot.site_at(callee->address()));
  return site.is_user_code || site.function.starts_with("std::thread") ||
         site.function.starts_with("std::jthread") || site.function.starts_with("std::ref") ||
         site.function.starts_with("std::async");
}

// `offset` is from the stack pointer on entry to the function of `owner`.
Exposure exposure_of(const decoder::Snapshot& snapshot, const x86::Point& owner, int64_t offset) {
  constexpr int64_t kAssumedSize = 64;
  // Without debug information, the variable is taken to start at the nearest address that escapes.
  const auto variable = symbols::describe_pointee(*snapshot.binary_at(owner.address()), owner,
                                                  {x86::ValueGraph::kStack, offset}, 1);
  const int64_t begin = offset - (variable ? variable->offset : kAssumedSize);
  const int64_t end = variable ? begin + static_cast<int64_t>(variable->owner_size) : offset + 1;
  const auto points_inside = [&](x86::Value value) {
    return value.node == x86::ValueGraph::kStack && value.offset >= begin && value.offset < end;
  };

  Exposure exposure = Exposure::kPrivate;
  const x86::ValueGraph& values = owner.function->values();
  for (x86::Function::Index index = 0; index < owner.function->size(); ++index) {
    const auto& store = values.store(index);
    if (store && !points_inside(store->address)) {
      if (std::ranges::any_of(values.parts_of(*store), points_inside)) return Exposure::kHandedOut;
    }
    const bool is_passed =
        owner.function->calls(index) && std::ranges::any_of(x86::kArgumentRegs, [&](x86::Reg reg) {
          return points_inside(values.before(index, reg));
        });
    if (!is_passed) continue;
    if (may_hand_on(snapshot, owner.at(index))) return Exposure::kHandedOut;
    exposure = Exposure::kLentToLibrary;
  }
  return exposure;
}

bool is_same_variable(const WriteQuery& a, const WriteQuery& b) {
  const auto& first = a.cell.address;
  const auto& second = b.cell.address;
  if (first && second)
    return x86::Range{first->value, first->value + a.cell.size}.overlaps(
        {second->value, second->value + b.cell.size});
  return a.type && b.type && field_of(*a.type) == field_of(*b.type);
}

// Whether the function expects a null pointer here, as in `p = s->next; if (p) ...`.
bool is_tested_for_null(const x86::Point& load) {
  const x86::ValueGraph& values = load.function->values();
  const auto loaded = values.loaded(load.index);
  const auto is_loaded = [&](const x86::Value& value) {
    const x86::Node& node = values.node(value.node);
    return value == loaded ||
           (node.kind == x86::Node::Kind::kMerge && std::ranges::count(node.inputs, loaded) > 0);
  };
  for (const x86::Function::Block& block : load.function->blocks()) {
    if (load.function->instruction(block.last).flow != x86::Flow::kBranch) continue;
    const x86::Node& flags = values.node(values.before(block.last, x86::kFlags).node);
    if (flags.inputs.size() == 1 && is_loaded(flags.inputs[0])) return true;
  }
  return false;
}

// A pointer in the dump may have changed since it was read. It has if `p->count` was read, and `p`
// now leads to a stack, or to a global that has no such field.
bool is_of_other_type(const decoder::Snapshot& snapshot, uint64_t address,
                      const symbols::Variable& type) {
  const std::optional<symbols::Variable> declared = declared_at(snapshot, address);
  if (!declared) return snapshot.is_on_a_stack(address);
  return declared->is_typed && !declared->in_array && declared->is_in_programs_terms() &&
         field_of(*declared) != field_of(type);
}

// A place in a heap block is named by the call that allocated it. But all blocks from `xmalloc`
// come from one call, so offset 8 may be `Job::state` and `User::id`. Each needs its own location.
LocationId named_by_type(Catalog& catalog, const FailureRead& read, const symbols::Variable& type) {
  LocationId id = read.location;
  if (read.target.kind == format::TargetKind::kHeap && catalog.has_final_name(id) &&
      !catalog.location_name(id).ends_with(type.name.substr(type.name.find_last_of(":.") + 1)))
    id = catalog.location(read.target, type.field);
  if (!catalog.has_final_name(id)) catalog.name_location(id, type.name);
  return id;
}

InferredRead inferred_read(const SlicedRead& sliced, ThreadModel& model, const Moment& moment,
                           const SliceStart& start) {
  InferredRead read{model.history.describe(moment),
                    start.distance + sliced.distance,
                    static_cast<uint8_t>(start.route.pointers + sliced.route.pointers),
                    static_cast<uint8_t>(start.route.guards + sliced.route.guards),
                    start.copies,
                    static_cast<uint8_t>(start.route.choices + sliced.route.choices)};
  read.decides_free = start.is_at_free && sliced.route.guards > 0 && sliced.route.pointers == 0;
  x86::Activation& activation = *sliced.pointer.activation;
  if (const auto loaded = activation.values().loaded(sliced.point.index);
      loaded && sliced.point.import().empty()) {
    read.access.value = model.values.shown({&activation, *loaded}, moment);
    read.is_tested_for_null = is_tested_for_null(sliced.point);
  }
  if (read.access.value && sliced.size < sizeof(uint64_t))
    *read.access.value &= (uint64_t{1} << 8 * sliced.size) - 1;
  const std::vector<uint32_t>& steps = model.history.steps_with(moment.block);
  read.access.times =
      static_cast<uint32_t>(std::ranges::upper_bound(steps, moment.step) - steps.begin());
  read.access.is_update = sliced.point.instruction().store() != nullptr;
  read.access.is_atomic = sliced.point.module.image->is_atomic(sliced.point.instruction());
  return read;
}

}  // namespace

unsigned VariableSearch::distance() const {
  return std::ranges::min_element(all_reads, {}, &FailureRead::distance)->distance;
}

const InferredRead* VariableSearch::nearest() const {
  const auto found = std::ranges::min_element(variable.reads, {}, &InferredRead::distance);
  return found != variable.reads.end() ? &*found : nullptr;
}

WriteQuery VariableSearches::query_for(const SlicedRead& sliced, ThreadModel* model,
                                       const std::optional<Moment>& moment,
                                       const InferredRead* read) {
  x86::Activations alone(snapshot_);
  WriteQuery query{
      .cell = {.size = sliced.size},
      .type = type_of(snapshot_, model != nullptr ? model->history.activations() : alone,
                      sliced.pointer, sliced.point.index),
      .read_size = std::min<uint64_t>(sliced.size, sizeof(uint64_t)),
      .read_by = read != nullptr ? read->access.time.end : format::kForever,
      .is_in_own_frame = sliced.stack_owner.has_value()};
  query.offset = query.type ? query.type->offset : sliced.pointer.value.offset;
  auto& address = query.cell.address;
  if (moment && read != nullptr) {
    query.cell = cell_at(model->values, sliced.pointer, sliced.size, *moment);
    if (const auto seen = !address || address->is_guess ? recorded_address(recorded_, read->access)
                                                        : std::nullopt)
      address = Number{*seen};
    if (address && address->is_guess && query.type &&
        is_of_other_type(snapshot_, address->value, *query.type))
      address.reset();
  } else if (sliced.address) {
    address = Number{*sliced.address, true};
  }
  if (address) {
    query.read = {address->value, address->value + query.read_size};
    if (const decoder::Block* block = snapshot_.calls().block_at(address->value, query.read_by))
      query.offset = static_cast<int64_t>(address->value - block->address);
    query.is_on_stack = snapshot_.is_on_a_stack(address->value);
  }
  return query;
}

FailureRead VariableSearches::describe(const SlicedRead& sliced, std::optional<uint64_t> address) {
  std::vector<uint64_t> stack{sliced.point.address()};
  stack.insert(stack.end(), sliced.callers.begin(), sliced.callers.end());
  const decoder::Located located = decoder::locate(
      snapshot_,
      {.address = address, .size = std::min<uint64_t>(sliced.size, 8), .user = sliced.point});
  FailureRead read{.site = snapshot_.user_site(stack),
                   .instruction = snapshot_.site_at(sliced.point.address()),
                   .address = address,
                   .size = sliced.size,
                   .distance = sliced.distance,
                   .is_load = sliced.point.import().empty() && !sliced.point.module.is_runtime,
                   .location = located.id,
                   .target = located.target,
                   .one_of_many = located.one_of_many,
                   .writers = {}};
  const x86::MemoryOperand* operand = sliced.point.instruction().load();
  if (read.is_load && operand != nullptr && !operand->is_absolute()) {
    const auto variable =
        symbols::describe_operand(*snapshot_.binary_at(sliced.point.address()), sliced.point);
    const decoder::Block* block =
        address ? snapshot_.calls().block_at(*address, format::kForever) : nullptr;
    // `slots[i].owner`, or one of several records in a block, may be another one in the next run.
    read.one_of_many |=
        operand->index != x86::kNoReg || (variable && variable->in_array) ||
        snapshot_.catalog().location_name(located.id).find('[') != std::string::npos ||
        (block != nullptr && variable && !variable->is_library_type &&
         block->size >= 2 * variable->owner_size);
  }
  return read;
}

void VariableSearches::add(const SlicedRead& sliced, const SlicedThread& thread,
                           const SliceStart& start) {
  const Exposure exposure = sliced.stack_owner
                                ? exposure_of(snapshot_, *sliced.stack_owner, sliced.stack_offset)
                                : Exposure::kHandedOut;
  if (exposure == Exposure::kPrivate) return;
  ThreadModel* model = thread.model;
  const auto moment = model != nullptr ? model->history.latest(*sliced.pointer.activation,
                                                               sliced.point.index, thread.from)
                                       : std::nullopt;
  std::optional<InferredRead> read;
  if (moment) read = inferred_read(sliced, *model, *moment, start);
  WriteQuery query = query_for(sliced, model, moment, read ? &*read : nullptr);
  const auto& address = query.cell.address;
  const auto home = address ? snapshot_.module_at(address->value) : std::nullopt;
  if ((address && decoder::is_wild(address->value)) || (home && home->is_runtime)) return;
  if (!address && !query.type && !query.cell.base) read.reset();
  if (read) {
    read->access.match = match_by(address);
    read->access.is_atomic |= query.type && query.type->is_atomic;
  }
  FailureRead planned = describe(sliced, address ? std::optional(address->value) : std::nullopt);
  planned.thread = model != nullptr && start.copies == 0 ? model->history.thread() : 0;
  planned.distance += start.distance + (exposure == Exposure::kLentToLibrary ? kUnlikelyShared : 0);
  insert(std::move(read), std::move(planned), std::move(query), sliced.point);
}

void VariableSearches::add_fault(const x86::Point& point, std::span<const x86::Frame> frames,
                                 ThreadId thread, ThreadModel* model) {
  const uint64_t address = snapshot_.dump().process.fault_address;
  SlicedRead sliced{point, {}, address, 1, 0, std::nullopt};
  for (const x86::Frame& frame : frames) sliced.callers.push_back(frame.site());
  FailureRead planned = describe(sliced, address);
  planned.thread = thread;
  planned.faulted = true;
  WriteQuery query{.cell = {.address = Number{address}, .size = 1}, .read = {address, address + 1}};
  std::optional<InferredRead> read;
  if (model != nullptr &&
      model->history.graph()[model->history.end().block].activation != nullptr) {
    read = InferredRead{model->history.describe(model->history.end())};
    if (point.instruction().load() == nullptr && !point.module.is_runtime)
      read->access.op = Op::kWrite;
    query.read_by = read->access.time.end;
  }
  insert(std::move(read), std::move(planned), std::move(query), point);
}

// Looks for this, in which nothing keeps `s` alive after the unlock:
//
//   lock(&m); s = table[i]; unlock(&m); use(s->user);
//
// A store in the critical section may claim the object if it is to the pointer (`table[i] = NULL`),
// to the type that is read through it (`s->refs++`), or has no type (a shared pointer's count).
void VariableSearches::find_unclaimed_objects(ThreadModel& model) {
  for (VariableSearch& entry : all_) {
    for (InferredRead& read : entry.variable.reads) {
      if (read.access.thread != model.history.thread() || read.copies > 0 || read.pointers == 0 ||
          read.access.locks.empty() || !entry.query.type)
        continue;
      const uint32_t section = read.access.locks.back().section;
      const auto may_claim = [&](const std::optional<symbols::Variable>& stored) {
        return !stored || stored->name.starts_with('<') ||
               field_of(*stored) == field_of(*entry.query.type) ||
               std::ranges::any_of(all_, [&](const VariableSearch& other) {
                 return other.query.type && other.nearest() != nullptr &&
                        other.nearest()->pointers < read.pointers &&
                        owner_of(*other.query.type) == owner_of(*stored);
               });
      };
      const uint32_t end = model.history.end_of_section(section);
      read.leaves_object_unclaimed =
          end < model.history.future() &&
          std::ranges::none_of(model.writes.stored_in(section, end), may_claim);
    }
  }
}

void VariableSearches::insert(std::optional<InferredRead> read, FailureRead planned,
                              WriteQuery query, const x86::Point& reader) {
  // A read of any word of a std::map conflicts with an insert, so the whole member is the variable.
  const uint64_t container = query.type ? query.type->container_size : 0;
  const bool is_container = container > sizeof(uint64_t) && container <= kLargestContainer &&
                            !query.type->is_librarys_member;
  if (read) query.reader = read->access.thread;
  if (is_container) query.cell.size = container;
  if (is_container && query.cell.address) query.cell.address->value -= query.type->container_offset;
  auto known = std::ranges::find_if(all_, [&](const VariableSearch& entry) {
    const InferredRead* theirs = entry.nearest();
    // For `sum += item->size`, the read has no address, but a read behind a write to one item may
    // have. The two are kept apart, so that the address is not lost.
    const bool knows_more = read && theirs != nullptr && query.cell.address &&
                            !entry.query.cell.address && read->copies > theirs->copies;
    return !knows_more && (!read || theirs != nullptr || !entry.is_searched) &&
           is_same_variable(entry.query, query);
  });
  if (known == all_.end()) known = all_.insert(known, {{}, {}, query, reader});
  SliceVariable& variable = known->variable;
  // The first read that a thread has really made knows the variable better than any that none made.
  if (known->all_reads.empty() || (read && variable.reads.empty())) {
    variable.location = planned.location;
    variable.address = planned.address;
    variable.value_at_dump =
        planned.address ? snapshot_.read(*planned.address, query.read_size) : std::nullopt;
    variable.is_container = is_container;
    variable.target = planned.target;
    variable.one_of_many = planned.one_of_many;
    if (query.type) variable.location = named_by_type(snapshot_.catalog(), planned, *query.type);
    known->query = query;
    known->reader = reader;
  }
  if (std::ranges::none_of(known->all_reads, [&](const FailureRead& other) {
        return other.instruction == planned.instruction && other.address == planned.address;
      }))
    known->all_reads.push_back(std::move(planned));
  if (!read) return;
  if (query.read.begin != known->query.read.begin) read->access.value.reset();
  const auto same = std::ranges::find_if(variable.reads, [&](const InferredRead& other) {
    return other.access.thread == read->access.thread && other.access.order == read->access.order;
  });
  if (same == variable.reads.end()) {
    if (variable.reads.size() < kMostReadsOfOne) variable.reads.push_back(std::move(*read));
  } else if (read->guards == 0 && same->guards > 0 && read->copies <= same->copies) {
    // In `if (p) p->n++` one load is both tested and used, and the use says more.
    read->distance = std::min(read->distance, same->distance);
    *same = std::move(*read);
  }
}

}  // namespace ptmon::inference::paths
