#include "localizer/inference/failure_slice.h"

#include <algorithm>

#include "decoder/snapshot/hits.h"
#include "localizer/inference/locksets/discipline.h"
#include "localizer/inference/paths/past_frees.h"
#include "localizer/inference/paths/recorded.h"
#include "localizer/inference/paths/slice_starts.h"
#include "localizer/inference/paths/slice_variables.h"
#include "localizer/inference/static_writers.h"

namespace ptmon::inference {
namespace {

using paths::FoundWrite;
using paths::SlicedThread;
using paths::SliceStart;
using paths::ThreadModel;
using paths::VariableSearch;
using x86::Activation;
using x86::Activations;
using x86::Point;
using x86::Slicer;

constexpr size_t kMostVariables = 64;
constexpr size_t kMostWrites = 96;  // to each variable
// The slice goes on only through the writes of the nearest variables, and through a few of each.
constexpr size_t kMostVariablesFollowed = 10;
constexpr size_t kMostWritesFollowed = 4;
constexpr uint8_t kMostCopies = 3;
constexpr Slicer::Effort kEffortBehindAWrite{8000, 24};

// A thread routine that ends in `return free(p);` has no frame left when free crashes. So the slice
// starts at each tail call that the thread may have made last.
void start_at_tail_calls(Slicer& slicer, paths::History& history) {
  for (const auto& [id, occurrence] : history.steps()[history.end().step].paths->occurrences) {
    const paths::BasicBlock& block = history.graph()[id];
    if (!block.calls || block.return_address != 0) continue;
    if (block.is_opaque) slicer.add_operands(*block.activation, block.last, 0);
    if (!block.import.empty()) slicer.add_arguments(*block.activation, block.last, 0);
  }
}

// Slices from the value that a write stored, and from the two nearest conditions under which it
// ran. `address` is where a memcpy is known to have written.
void start_at_write(Slicer& slicer, Activation& activation, x86::Function::Index index,
                    std::optional<uint64_t> address = std::nullopt) {
  if (const auto& store = activation.values().store(index)) {
    slicer.add_value({&activation, store->value}, 0);
  } else if (x86::effect_of(activation.point.at(index).import()) == x86::CallEffect::kCopies) {
    slicer.add_copy_source(activation, index, address, 0);
  }
  x86::Route route{.guards = 1};
  for (Activation::Link link{&activation, index}; route.guards <= 2;
       link = link.activation->callers[0]) {
    slicer.set_route(route);
    if (slicer.add_deciding_branches(*link.activation, link.call, route.guards)) ++route.guards;
    if (link.activation->callers.size() != 1) break;
  }
}

// Whether the same thread surely wrote the variable again before the read, as in `n = f();
// unlock(); lock(); n = 0;`. The earlier write's value then never reached the failure.
bool is_overwritten(const VariableSearch& entry, const InferredAccess& write) {
  return std::ranges::any_of(entry.writes, [&](const FoundWrite& other) {
    const InferredAccess& later = other.access;
    return later.certainty == Certainty::kRan && later.match <= AliasMatch::kAddressNow &&
           later.time.end <= entry.query.read_by && later.thread == write.thread &&
           later.step > write.step && (later.value || later.context == write.context);
  });
}

// A local of the reader's that no other thread is seen to write, such as `n` in `int n; get(&n);`.
// The slicer has already gone on through the reader's own stores to it.
bool is_own_local(const VariableSearch& entry) {
  return entry.query.is_in_own_frame && !entry.variable.has_writer_other_than(entry.query.reader);
}

// The name by which the lock-set analysis knows the variable. It is kNoName if there is no type.
locksets::Field field_read_by(const decoder::Snapshot& snapshot, const VariableSearch& entry) {
  const std::optional<uint64_t>& address = entry.variable.address;
  std::optional<symbols::Variable> type = entry.query.type;
  // An untyped pointer from the dump's memory may be garbage that happens to lead to some global.
  const bool is_believed = address && (type || entry.nearest() == nullptr ||
                                       entry.nearest()->access.match == AliasMatch::kAddress);
  const decoder::Dump::Module* home = is_believed ? snapshot.record_at(*address) : nullptr;
  if (symbols::Binary* binary = home != nullptr ? snapshot.binary_at(*address) : nullptr) {
    const uint64_t offset = *address - home->head.bias;
    const auto global =
        symbols::describe_global(*binary, offset, 1, entry.reader.instruction().address);
    if (!global || !global->is_typed)
      return {locksets::field_name_of(offset), locksets::field_name_of(offset)};
    type = global;
  }
  if (!type || type->is_librarys_member) return {};
  const auto& array = entry.query.cell.base;
  const bool is_global =
      type->is_in_named_variable &&
      (home != nullptr || (array && snapshot.record_at(array->value) != nullptr));
  locksets::Field field{locksets::field_name_of(*type),
                        is_global ? locksets::name_of(type->path[0].field) : locksets::kNoName};
  for (const symbols::Variable::Member& member : type->path) {
    const size_t end = member.field.rfind("::");
    if (end != std::string::npos && !member.field.starts_with("std::"))
      field.owners.push_back(member.field.substr(0, end));
  }
  if (field.owners.empty() && !is_global) field.owners.emplace_back(owner_of(*type));
  return field;
}

class FailureSlice {
 public:
  FailureSlice(decoder::Snapshot& snapshot, const decoder::Symptom& symptom,
               locksets::SummariesByBuild& summaries, const Timeline& run)
      : snapshot_(snapshot),
        symptom_(symptom),
        summaries_(summaries),
        run_(run),
        budget_{snapshot.limits()},
        models_(paths::model_threads(snapshot, symptom, budget_)),
        variables_(snapshot, run) {}

  Inference run() {
    if (!symptom_.is_hang) {
      slice_ending();
    } else {
      for (const auto& [thread, distance] : hung_threads(snapshot_, symptom_)) {
        slice_stack(thread, snapshot_.stack_of(thread), {distance},
                    [](Slicer& slicer, ActivationStack stack) { start_at_wait(slicer, stack, 0); });
      }
    }
    std::vector<VariableSearch*> searched = search_nearest_first();
    Inference inference;
    for (VariableSearch& entry : variables_.all()) {
      const locksets::Name field = entry.is_searched ? field_read_by(snapshot_, entry).name : 0;
      for (FailureRead& read : entry.all_reads) {
        read.field = field;
        read.offset_in_block = entry.query.offset;
        inference.reads.push_back(std::move(read));
      }
    }
    std::ranges::stable_sort(inference.reads, {}, &FailureRead::distance);
    // A hunt has recorded every access, and leaves nothing to infer.
    if (run_.is_hunted) return inference;
    if (ThreadModel* model = model_of(symptom_.thread)) variables_.find_unclaimed_objects(*model);
    std::erase_if(searched,
                  [](const VariableSearch* entry) { return entry->nearest() == nullptr; });
    for (VariableSearch* entry : searched)
      inference.variables.push_back(std::move(entry->variable));
    paths::correct_by_records(snapshot_, run_, inference);
    add_lock_discipline(searched, inference);
    paths::note_gaps(models_, budget_);
    return inference;
  }

 private:
  // Null if nothing is known of the thread's past.
  ThreadModel* model_of(ThreadId thread) {
    const auto found = models_.find(thread);
    return found != models_.end() && found->second->history.future() > 0 ? found->second.get()
                                                                         : nullptr;
  }

  locksets::DisciplineSearch& code() {
    if (code_) return *code_;
    std::vector<uint64_t> near;
    for (const VariableSearch& entry : variables_.all()) near.push_back(entry.reader.address());
    for (const x86::Frame& frame : symptom_.frames) near.push_back(frame.site());
    return code_.emplace(snapshot_, symptom_, summaries_, near);
  }

  template <typename Seed>
  void slice(Activations& activations, const SlicedThread& thread, const SliceStart& start,
             Seed seed) {
    if (thread.model != nullptr) thread.model->values.go_to(thread.from);
    if (start.copies > 0 && snapshot_.limits().is_past_deadline()) return;
    Slicer slicer(activations, start.copies == 0 ? Slicer::kFullEffort : kEffortBehindAWrite);
    seed(slicer);
    const std::vector<x86::SlicedRead> reads = slicer.run();
    if (slicer.was_cut_short() && start.copies == 0)
      snapshot_.limits().reach({LimitKind::kReads, reads.size()});
    for (const x86::SlicedRead& read : reads) variables_.add(read, thread, start);
  }

  template <typename Seed>
  void slice_stack(ThreadId thread, std::span<const x86::Frame> frames, const SliceStart& start,
                   Seed seed) {
    if (ThreadModel* model = model_of(thread)) {
      paths::History& history = model->history;
      return slice(history.activations(), {model, history.end()}, start,
                   [&](Slicer& slicer) { seed(slicer, history.stack()); });
    }
    Activations activations(snapshot_);
    const std::vector<Activation*> stack = activations.add_stack(frames, snapshot_.words_at_dump());
    slice(activations, {}, start, [&](Slicer& slicer) { seed(slicer, stack); });
  }

  void slice_ending() {
    const format::Process& process = snapshot_.dump().process;
    ThreadModel* model = model_of(symptom_.thread);
    Activation* routine = model != nullptr ? model->history.routine() : nullptr;
    // After `return failed ? 1 : 0;` in main, only the runtime's frames are on the stack.
    const bool has_returned =
        routine != nullptr &&
        std::ranges::count(model->history.stack(), nullptr) == std::ssize(model->history.stack());
    if (const auto top = has_returned ? entry_stack_of_main(snapshot_, symptom_) : std::nullopt)
      model->values.add_fact({routine, {x86::ValueGraph::kStack, 0}}, *top,
                             model->history.future());
    slice_stack(symptom_.thread, symptom_.frames, {}, [&](Slicer& slicer, ActivationStack stack) {
      start_at_ending(slicer, stack, process, decoder::last_call(snapshot_, symptom_.frames));
      if (has_returned && process.cause == format::Cause::kExit)
        slicer.add_result(*routine, format::kRax, 0);
      if (has_returned && process.cause == format::Cause::kSignal)
        start_at_tail_calls(slicer, model->history);
    });
    // free unmaps a large block, so a use after that faults at once, and no watchpoint sees it. The
    // faulting access is then a read in the slice too.
    if (!symptom_.is_fault || symptom_.frames.empty() ||
        snapshot_.calls().block_at(process.fault_address, format::kForever) == nullptr)
      return;
    if (const auto point = snapshot_.point_at(symptom_.frames[0].site()))
      variables_.add_fault(*point, symptom_.frames, symptom_.thread, model);
  }

  std::vector<VariableSearch*> search_nearest_first() {
    std::vector<VariableSearch*> searched;
    while (!snapshot_.limits().is_past_deadline()) {
      VariableSearch* next = nullptr;
      const auto rank = [](const VariableSearch& entry) {
        // In `a = b; ... crash(a)`, that `b` was the source is a guess, so such a read waits
        // longer.
        const InferredRead* read = entry.nearest();
        return std::pair(entry.distance() + (read != nullptr ? read->copies * kThroughStore : 0),
                         read == nullptr);
      };
      for (VariableSearch& entry : variables_.all()) {
        if (!entry.is_searched && (next == nullptr || rank(entry) < rank(*next))) next = &entry;
      }
      if (next == nullptr) break;
      if (executed_searched_ == kMostVariables) {
        snapshot_.limits().reach({LimitKind::kVariables, kMostVariables, variables_.all().size()});
        break;
      }
      next->is_searched = true;
      if (next->nearest() != nullptr && !run_.is_hunted) {
        find_writes(*next);
        if (is_own_local(*next) && ++locals_passed_ <= kMostVariables) continue;
      }
      searched.push_back(next);
      size_t& followed = next->nearest() != nullptr ? executed_searched_ : unexecuted_searched_;
      if (followed++ < kMostVariablesFollowed) follow_writes(*next);
    }
    return searched;
  }

  void find_writes(VariableSearch& entry) {
    for (const auto& [number, model] : models_)
      std::ranges::move(model->writes.to(entry.query), std::back_inserter(entry.writes));
    std::vector<InferredAccess>& writes = entry.variable.writes;
    for (const FoundWrite& write : entry.writes) writes.push_back(write.access);
    const Interval read = entry.nearest()->access.time;
    const auto unlikeliness = [&](const InferredAccess& write) {
      return std::tuple(write.match, write.blocker, write.calls_ahead / 4,
                        write.certainty == Certainty::kMayHaveRun,
                        read.begin - std::min(read.begin, write.time.end));
    };
    if (writes.size() > kMostWrites) {
      snapshot_.limits().reach({LimitKind::kWrites, kMostWrites, writes.size()});
      std::ranges::stable_sort(writes, {}, unlikeliness);
      writes.resize(kMostWrites);
    }
    paths::add_past_frees(snapshot_, entry.query, writes);
  }

  // Slices on from the variable's writes, and notes for a plan which instructions make them.
  void follow_writes(VariableSearch& entry) {
    const InferredRead* nearest = entry.nearest();
    SliceStart start{entry.distance() + kThroughStore, {}, 1};
    if (nearest != nullptr)
      start = {nearest->distance + kThroughStore,
               {nearest->pointers, nearest->guards, nearest->choices},
               static_cast<uint8_t>(nearest->copies + 1)};
    if (start.copies > kMostCopies || entry.all_reads[0].faulted) return;
    std::set<uint64_t> followed = follow_writes_that_ran(entry, start);
    std::vector<Point> writers = follow_recorded_writes(entry, start);
    for (const Point& writer : writers) followed.insert(writer.address());
    for (const Point& writer : writers_in_code(entry)) {
      if (std::ranges::find(writers, writer) == writers.end()) writers.push_back(writer);
    }
    // In `if (--p->refs == 0) free(p);` the count is worth slicing even if the ring has lost the
    // free.
    if (const auto free = paths::last_free_of(snapshot_, entry.query);
        free && !followed.contains(free->address()))
      follow_write_in_code(*free, start);
    std::vector<SiteId> sites;
    size_t count = 0;
    for (const Point& writer : writers) {
      if (!is_set_up(snapshot_, writer, symptom_.thread))
        sites.push_back(snapshot_.site_at(writer.address()));
      if (!followed.contains(writer.address()) && ++count <= kMostWritesFollowed)
        follow_write_in_code(writer, start);
    }
    for (FailureRead& read : entry.all_reads) {
      read.writers = sites;
      read.only_set_up = !writers.empty() && sites.empty();
    }
  }

  std::vector<Point> writers_in_code(const VariableSearch& entry) {
    constexpr size_t kMostWriters = 32;
    const locksets::Field field = field_read_by(snapshot_, entry);
    if (field.name == locksets::kNoName) return find_untyped_writers(snapshot_, entry.reader);
    std::vector<Point> writers;
    for (const locksets::FieldAccess& access : code().accesses_to(field.name)) {
      const locksets::Name global = access.pointer->global;
      const bool is_elsewhere = global != locksets::kNoName && field.global != locksets::kNoName &&
                                global != field.global;
      const auto point = access.writes && !is_elsewhere && writers.size() < kMostWriters
                             ? snapshot_.point_at(access.instruction)
                             : std::nullopt;
      if (point) writers.push_back(*point);
    }
    return writers;
  }

  // Slices from the latest writes before the read. Returns the addresses of their instructions.
  std::set<uint64_t> follow_writes_that_ran(const VariableSearch& entry, const SliceStart& start) {
    std::vector<FoundWrite> writes = entry.writes;
    std::erase_if(writes, [&](const FoundWrite& write) {
      return write.access.time.begin > entry.query.read_by ||
             write.access.certainty == Certainty::kNotYet ||
             write.access.match == AliasMatch::kOtherObject || is_overwritten(entry, write.access);
    });
    std::ranges::stable_sort(writes, std::greater(),
                             [](const FoundWrite& write) { return write.access.time.end; });
    std::set<std::pair<ThreadId, paths::BlockId>> followed;
    std::set<uint64_t> instructions;
    for (const FoundWrite& write : writes) {
      if (followed.size() == kMostWritesFollowed ||
          !followed.emplace(write.access.thread, write.moment.block).second)
        continue;
      ThreadModel& model = *models_.at(write.access.thread);
      Activation& activation = *model.history.graph()[write.moment.block].activation;
      instructions.insert(activation.point.at(write.moment.index).address());
      SliceStart behind = start;
      behind.is_at_free = write.access.op == Op::kFree &&
                          write.access.match == AliasMatch::kAddress && start.copies == 1 &&
                          start.route.guards == 0 && !write.access.is_reused;
      slice(model.history.activations(), {&model, write.moment}, behind,
            [&](Slicer& slicer) { start_at_write(slicer, activation, write.moment.index); });
    }
    return instructions;
  }

  // A watchpoint has the registers of each write, so its sources get exact addresses.
  std::vector<Point> follow_recorded_writes(const VariableSearch& entry, const SliceStart& start) {
    const decoder::Dump& dump = snapshot_.dump();
    const x86::Range read = entry.query.read;
    std::vector<Point> writers;
    for (auto hit = dump.hits.rbegin();
         hit != dump.hits.rend() && writers.size() < kMostWritesFollowed; ++hit) {
      const auto watch = std::ranges::find(dump.watches, hit->head.watch, &format::Watch::id);
      if (watch == dump.watches.end() ||
          (watch->mode != format::WatchMode::kExecute &&
           !read.overlaps({watch->address, watch->address + watch->length})))
        continue;
      const auto access = decoder::explain_hit(snapshot_, *hit, *watch);
      if (!access || !access->writes ||
          !read.overlaps({access->address, access->address + access->size}))
        continue;
      Activations activations(snapshot_);
      for (Activation* activation :
           activations.add_stack(access->frames, decoder::Snapshot::words_at(*hit))) {
        if (activation == nullptr) continue;
        if (std::ranges::find(writers, activation->point) != writers.end()) break;
        writers.push_back(activation->point);
        slice(activations, {}, start, [&](Slicer& slicer) {
          start_at_write(slicer, *activation, activation->point.index, read.begin);
        });
        break;
      }
    }
    return writers;
  }

  // For a write that no thread is known to have made. If a thread ran `if (ready) x = 1;` and
  // skipped the store, then its read of `ready` is why `x` is wrong.
  void follow_write_in_code(const Point& writer, const SliceStart& start) {
    size_t count = 0;
    for (const auto& [number, model] : models_) {
      paths::History& history = model->history;
      for (Activation* activation : history.graph().activations_of(*writer.function)) {
        if (history.future() == 0 || ++count > kMostWritesFollowed) break;
        slice(history.activations(), {model.get(), history.end()}, start, [&](Slicer& slicer) {
          slicer.set_route({.guards = 1});
          slicer.add_deciding_branches(*activation, writer.index, Slicer::kThroughBranch);
        });
      }
    }
    Activations activations(snapshot_);
    slice(activations, {}, start,
          [&](Slicer& slicer) { start_at_write(slicer, activations.add(writer), writer.index); });
  }

  void add_lock_discipline(const std::vector<VariableSearch*>& searched, Inference& inference) {
    for (SliceVariable& variable : inference.variables) {
      for (InferredAccess& write : variable.writes) code().add_locks(write);
      for (InferredRead& read : variable.reads) code().add_locks(read.access);
    }
    for (size_t i = 0; i < searched.size(); ++i) {
      const locksets::Field field = field_read_by(snapshot_, *searched[i]);
      if (field.name != locksets::kNoName) code().examine(field, inference.variables[i]);
    }
    if (!code_) return;
    for (const EventDetail& detail : run_.details)
      inference.locks_by_detail.push_back(code().locks_held_along(detail.stack));
  }

  decoder::Snapshot& snapshot_;
  const decoder::Symptom& symptom_;
  locksets::SummariesByBuild& summaries_;
  const Timeline& run_;
  paths::Budget budget_;
  paths::ThreadModels models_;
  paths::VariableSearches variables_;
  std::optional<locksets::DisciplineSearch> code_;
  // The variables that have been searched: those that a thread has read, and those that none has.
  size_t executed_searched_ = 0;
  size_t unexecuted_searched_ = 0;
  size_t locals_passed_ = 0;
};

}  // namespace

Inference slice_failure(decoder::Snapshot& snapshot, const decoder::Symptom& symptom,
                        locksets::SummariesByBuild& summaries, const Timeline& run) {
  return FailureSlice(snapshot, symptom, summaries, run).run();
}

}  // namespace ptmon::inference
