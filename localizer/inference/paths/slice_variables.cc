#include "localizer/inference/paths/slice_variables.h"

#include "decoder/snapshot/locations.h"
#include "localizer/inference/paths/recorded.h"
#include "localizer/inference/paths/stack_exposure.h"

namespace ptmon::inference::paths {
namespace {

using x86::SlicedRead;

constexpr size_t kMostReadsOfOne = 24;
constexpr uint64_t kLargestContainer = 256;
// What a stack variable adds to its distance if only a library has been given its address.
constexpr unsigned kUnlikelyShared = 8;

bool is_same_variable(const Wanted& a, const Wanted& b) {
  const auto& first = a.cell.address;
  const auto& second = b.cell.address;
  if (first && second)
    return x86::Range{first->value, first->value + a.cell.size}.overlaps(
        {second->value, second->value + b.cell.size});
  return a.type && b.type && field_of(*a.type) == field_of(*b.type);
}

// Whether the function compares what it has loaded with zero, and so reckons with a null pointer.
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

// A pointer in the dump may have changed since it was read. It has if it now leads to a stack or
// to a global that holds no such field.
bool is_of_other_type(const decoder::Snapshot& snapshot, uint64_t address,
                      const symbols::Variable& type) {
  const std::optional<symbols::Variable> declared = declared_at(snapshot, address);
  if (!declared) return snapshot.is_on_a_stack(address);
  return declared->is_typed && !declared->in_array && declared->is_in_programs_terms() &&
         field_of(*declared) != field_of(type);
}

// A place in a block is known by the call that allocated it. But the blocks from a wrapper of
// malloc are of many types, and each of those needs a name of its own.
LocationId named_by_type(Catalog& catalog, const FailureRead& read, const symbols::Variable& type) {
  LocationId id = read.location;
  if (read.target.kind == format::TargetKind::kHeap && catalog.has_final_name(id) &&
      !catalog.location_name(id).ends_with(type.name.substr(type.name.find_last_of(":.") + 1)))
    id = catalog.location(read.target, type.field);
  if (!catalog.has_final_name(id)) catalog.name_location(id, type.name);
  return id;
}

FeedingRead feeding_read(const SlicedRead& sliced, ThreadModel& model, const Moment& moment,
                         const SliceStart& start) {
  FeedingRead read{model.history.describe(moment),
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
  const std::vector<uint32_t>& steps = model.history.steps_with(moment.piece);
  read.access.times = static_cast<uint32_t>(
      std::upper_bound(steps.begin(), steps.end(), moment.step) - steps.begin());
  read.access.is_update = sliced.point.instruction().store() != nullptr;
  read.access.is_atomic = sliced.point.module.image->is_atomic(sliced.point.instruction());
  return read;
}

}  // namespace

unsigned SliceVariable::distance() const {
  return std::ranges::min_element(all_reads, {}, &FailureRead::distance)->distance;
}

const FeedingRead* SliceVariable::nearest() const {
  const auto found = std::ranges::min_element(variable.reads, {}, &FeedingRead::distance);
  return found != variable.reads.end() ? &*found : nullptr;
}

Wanted SliceVariables::wanted_by(const SlicedRead& sliced, ThreadModel* model,
                                 const std::optional<Moment>& moment, const FeedingRead* read) {
  Wanted wanted{.cell = {std::nullopt, std::nullopt, sliced.size},
                .type = std::nullopt,
                .read = {},
                .read_size = std::min<uint64_t>(sliced.size, sizeof(uint64_t)),
                .read_by = read != nullptr ? read->access.time.end : format::kForever};
  if (model != nullptr) {
    wanted.type =
        type_of(snapshot_, model->history.activations(), sliced.pointer, sliced.point.index);
  } else {
    x86::Activations alone(snapshot_);
    wanted.type = type_of(snapshot_, alone, sliced.pointer, sliced.point.index);
  }
  wanted.is_in_own_frame = sliced.stack_owner.has_value();
  wanted.offset = wanted.type ? wanted.type->offset : sliced.pointer.value.offset;
  auto& address = wanted.cell.address;
  if (moment && read != nullptr) {
    wanted.cell = cell_at(model->values, sliced.pointer, sliced.size, *moment);
    if (const auto seen = !address || address->is_guess ? recorded_address(recorded_, read->access)
                                                        : std::nullopt)
      address = Number{*seen};
    if (address && address->is_guess && wanted.type &&
        is_of_other_type(snapshot_, address->value, *wanted.type))
      address.reset();
  } else if (sliced.address) {
    address = Number{*sliced.address, true};
  }
  if (address) {
    wanted.read = {address->value, address->value + wanted.read_size};
    if (const decoder::Block* block = snapshot_.calls().block_at(address->value, wanted.read_by))
      wanted.offset = static_cast<int64_t>(address->value - block->address);
    wanted.is_on_stack = snapshot_.is_on_a_stack(address->value);
  }
  return wanted;
}

FailureRead SliceVariables::describe(const SlicedRead& sliced, std::optional<uint64_t> address) {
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
    read.one_of_many |=
        operand->index != x86::kNoReg || (variable && variable->in_array) ||
        snapshot_.catalog().location_name(located.id).find('[') != std::string::npos ||
        (block != nullptr && variable && !variable->is_library_type &&
         block->size >= 2 * variable->owner_size);
  }
  return read;
}

void SliceVariables::add(const SlicedRead& sliced, const SlicedThread& thread,
                         const SliceStart& start) {
  const Exposure exposure = sliced.stack_owner
                                ? exposure_of(snapshot_, *sliced.stack_owner, sliced.stack_offset)
                                : Exposure::kHandedOut;
  if (exposure == Exposure::kPrivate) return;
  ThreadModel* model = thread.model;
  const auto moment = model != nullptr ? model->history.latest(*sliced.pointer.activation,
                                                               sliced.point.index, thread.from)
                                       : std::nullopt;
  std::optional<FeedingRead> read;
  if (moment) read = feeding_read(sliced, *model, *moment, start);
  Wanted wanted = wanted_by(sliced, model, moment, read ? &*read : nullptr);
  const auto& address = wanted.cell.address;
  const auto home = address ? snapshot_.module_at(address->value) : std::nullopt;
  if ((address && decoder::is_wild(address->value)) || (home && home->is_runtime)) return;
  if (!address && !wanted.type && !wanted.cell.base) read.reset();
  if (read) {
    read->access.match = !address            ? Match::kField
                         : address->is_guess ? Match::kAddressNow
                                             : Match::kAddress;
    read->access.is_atomic |= wanted.type && wanted.type->is_atomic;
  }
  FailureRead planned = describe(sliced, address ? std::optional(address->value) : std::nullopt);
  planned.thread = model != nullptr && start.copies == 0 ? model->history.thread() : 0;
  planned.distance += start.distance + (exposure == Exposure::kLentToLibrary ? kUnlikelyShared : 0);
  insert(std::move(read), std::move(planned), std::move(wanted), sliced.point);
}

void SliceVariables::add_fault(const x86::Point& point, std::span<const x86::Frame> frames,
                               ThreadId thread, ThreadModel* model) {
  const uint64_t address = snapshot_.dump().process.fault_address;
  SlicedRead sliced{point, {}, address, 1, 0, std::nullopt};
  for (const x86::Frame& frame : frames) sliced.callers.push_back(frame.site());
  FailureRead planned = describe(sliced, address);
  planned.thread = thread;
  planned.faulted = true;
  Wanted wanted{{Number{address}, std::nullopt, 1},
                std::nullopt,
                {address, address + 1},
                1,
                format::kForever};
  std::optional<FeedingRead> read;
  if (model != nullptr &&
      model->history.graph()[model->history.end().piece].activation != nullptr) {
    read = FeedingRead{model->history.describe(model->history.end())};
    if (point.instruction().load() == nullptr && !point.module.is_runtime)
      read->access.op = Op::kWrite;
    wanted.read_by = read->access.time.end;
  }
  insert(std::move(read), std::move(planned), std::move(wanted), point);
}

// A store may be a claim if it is to the pointer itself, or to an object of a type that the thread
// goes on to read through the pointer. So may one without a type, such as a shared pointer's count.
void SliceVariables::find_unclaimed_objects(ThreadModel& model) {
  for (SliceVariable& entry : all_) {
    for (FeedingRead& read : entry.variable.reads) {
      if (read.access.thread != model.history.thread() || read.copies > 0 || read.pointers == 0 ||
          read.access.locks.empty() || !entry.wanted.type)
        continue;
      const uint32_t section = read.access.locks.back().section;
      const auto may_claim = [&](const std::optional<symbols::Variable>& stored) {
        return !stored || stored->name.starts_with('<') ||
               field_of(*stored) == field_of(*entry.wanted.type) ||
               std::ranges::any_of(all_, [&](const SliceVariable& other) {
                 return other.wanted.type && other.nearest() != nullptr &&
                        other.nearest()->pointers < read.pointers &&
                        owner_of(*other.wanted.type) == owner_of(*stored);
               });
      };
      const uint32_t end = model.history.end_of_section(section);
      read.leaves_object_unclaimed =
          end < model.history.future() &&
          std::ranges::none_of(model.writes.stored_in(section, end), may_claim);
    }
  }
}

void SliceVariables::insert(std::optional<FeedingRead> read, FailureRead planned, Wanted wanted,
                            const x86::Point& reader) {
  const uint64_t container = wanted.type ? wanted.type->container_size : 0;
  const bool is_container = container > sizeof(uint64_t) && container <= kLargestContainer &&
                            !wanted.type->is_librarys_member;
  if (read) wanted.reader = read->access.thread;
  if (is_container) wanted.cell.size = container;
  if (is_container && wanted.cell.address)
    wanted.cell.address->value -= wanted.type->container_offset;
  auto known = std::ranges::find_if(all_, [&](const SliceVariable& entry) {
    const FeedingRead* theirs = entry.nearest();
    // A sum over many objects is fed by the writes to each, and those have addresses.
    const bool knows_more = read && theirs != nullptr && wanted.cell.address &&
                            !entry.wanted.cell.address && read->copies > theirs->copies;
    return !knows_more && (!read || theirs != nullptr || !entry.is_searched) &&
           is_same_variable(entry.wanted, wanted);
  });
  if (known == all_.end()) known = all_.insert(known, {{}, {}, wanted, reader});
  FeedingVariable& variable = known->variable;
  // What a read that was made knows of its variable replaces what the others have guessed.
  if (known->all_reads.empty() || (read && variable.reads.empty())) {
    variable.location = planned.location;
    variable.address = planned.address;
    variable.value_at_dump =
        planned.address ? snapshot_.read(*planned.address, wanted.read_size) : std::nullopt;
    variable.is_container = is_container;
    variable.target = planned.target;
    variable.one_of_many = planned.one_of_many;
    if (wanted.type) variable.location = named_by_type(snapshot_.catalog(), planned, *wanted.type);
    known->wanted = wanted;
    known->reader = reader;
  }
  if (std::ranges::none_of(known->all_reads, [&](const FailureRead& other) {
        return other.instruction == planned.instruction && other.address == planned.address;
      }))
    known->all_reads.push_back(std::move(planned));
  if (!read) return;
  if (wanted.read.begin != known->wanted.read.begin) read->access.value.reset();
  const auto same = std::ranges::find_if(variable.reads, [&](const FeedingRead& other) {
    return other.access.thread == read->access.thread && other.access.order == read->access.order;
  });
  if (same == variable.reads.end()) {
    if (variable.reads.size() < kMostReadsOfOne) variable.reads.push_back(std::move(*read));
  } else if (read->guards == 0 && same->guards > 0 && read->copies <= same->copies) {
    // That its value was used says more than that it was tested.
    read->distance = std::min(read->distance, same->distance);
    *same = std::move(*read);
  }
}

}  // namespace ptmon::inference::paths
