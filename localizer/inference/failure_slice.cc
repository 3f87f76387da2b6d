#include "localizer/inference/failure_slice.h"

#include <algorithm>

#include "decoder/snapshot/hits.h"
#include "localizer/inference/locksets/discipline.h"
#include "localizer/inference/paths/past_frees.h"
#include "localizer/inference/paths/recorded.h"
#include "localizer/inference/paths/slice_starts.h"
#include "localizer/inference/paths/slice_variables.h"
#include "localizer/inference/writers.h"

namespace ptmon::inference {
namespace {

using paths::FoundWrite;
using paths::SlicedThread;
using paths::SliceStart;
using paths::SliceVariable;
using paths::ThreadModel;
using x86::Activation;
using x86::Activations;
using x86::Point;
using x86::Slicer;

constexpr size_t kMostVariables = 64;
constexpr size_t kMostWrites = 96;  // to each
// Only the nearest variables are followed through their writes, and only through so many.
constexpr size_t kMostVariablesFollowed = 10;
constexpr size_t kMostWritesFollowed = 4;
constexpr uint8_t kMostCopies = 3;
constexpr Slicer::Effort kEffortBehindAWrite{8000, 24};

// A routine that leaves by tail calls, and fails in the last callee, has no frame on the stack.
void start_at_tail_calls(Slicer& slicer, paths::History& history) {
  for (const auto& [id, place] : history.steps()[history.end().step].span->places) {
    const paths::Piece& piece = history.graph()[id];
    if (!piece.calls || piece.return_address != 0) continue;
    if (piece.is_opaque) slicer.add_operands(*piece.activation, piece.last, 0);
    if (!piece.import.empty()) slicer.add_arguments(*piece.activation, piece.last, 0);
  }
}

// What a write stored, and why it ran. `address` is where a copy is known to have written.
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

bool is_overwritten(const SliceVariable& entry, const InferredAccess& write) {
  return std::ranges::any_of(entry.writes, [&](const FoundWrite& other) {
    const InferredAccess& later = other.access;
    return later.certainty == Certainty::kRan && later.match <= Match::kAddressNow &&
           later.time.end <= entry.wanted.read_by && later.thread == write.thread &&
           later.step > write.step && (later.value || later.context == write.context);
  });
}

// A local of the reader's, which no other thread is seen to write. The slicer has already gone on
// through the reader's own stores to it.
bool is_own_local(const SliceVariable& entry) {
  return entry.wanted.is_in_own_frame &&
         std::ranges::none_of(entry.variable.writes, [&](const InferredAccess& write) {
           return write.thread != entry.wanted.reader && write.match <= Match::kBlock;
         });
}

locksets::Field field_read_by(const decoder::Snapshot& snapshot, const SliceVariable& entry) {
  const std::optional<uint64_t>& address = entry.variable.address;
  std::optional<symbols::Variable> type = entry.wanted.type;
  // A pointer that is taken from the dump's memory may have been damaged, and lead anywhere.
  const bool is_believed = address && (type || entry.nearest() == nullptr ||
                                       entry.nearest()->access.match == Match::kAddress);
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
  const auto& array = entry.wanted.cell.base;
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
        budget_(snapshot.limits()),
        models_(paths::model_threads(snapshot, symptom, budget_)),
        variables_(snapshot, run) {}

  void run(Inference& inference) {
    if (!symptom_.is_hang) {
      slice_ending();
    } else {
      for (const auto& [thread, distance] : hung_threads(snapshot_, symptom_)) {
        slice_stack(thread, snapshot_.stack_of(thread), {distance},
                    [](Slicer& slicer, ActivationStack stack) { start_at_wait(slicer, stack, 0); });
      }
    }
    const std::vector<SliceVariable*> searched = search_nearest_first();
    for (SliceVariable& entry : variables_.all())
      std::ranges::move(entry.all_reads, std::back_inserter(inference.reads));
    std::ranges::stable_sort(inference.reads, {}, &FailureRead::distance);
    // A hunt has recorded every access, and leaves nothing to infer.
    if (run_.is_hunted) return;
    if (ThreadModel* model = model_of(symptom_.thread)) variables_.find_unclaimed_objects(*model);
    for (SliceVariable* entry : searched) {
      if (!entry->variable.reads.empty()) inference.variables.push_back(std::move(entry->variable));
    }
    paths::correct_by_records(snapshot_, run_, inference);
    add_lock_discipline(searched, inference);
    paths::note_gaps(models_, budget_, snapshot_.limits());
  }

 private:
  ThreadModel* model_of(ThreadId thread) {
    const auto found = models_.find(thread);
    return found != models_.end() && found->second->history.future() > 0 ? found->second.get()
                                                                         : nullptr;
  }

  locksets::DisciplineSearch& code() {
    if (code_) return *code_;
    std::vector<uint64_t> near;
    for (const SliceVariable& entry : variables_.all()) near.push_back(entry.reader.address());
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
    // A block that was freed and unmapped faults at once, and then no watchpoint sees the access.
    if (!symptom_.is_fault || symptom_.frames.empty() ||
        snapshot_.calls().block_at(process.fault_address, format::kForever) == nullptr)
      return;
    if (const auto point = snapshot_.point_at(symptom_.frames[0].site()))
      variables_.add_fault(*point, symptom_.frames, symptom_.thread, model);
  }

  std::vector<SliceVariable*> search_nearest_first() {
    std::vector<SliceVariable*> searched;
    while (!snapshot_.limits().is_past_deadline()) {
      SliceVariable* next = nullptr;
      const auto rank = [](const SliceVariable& entry) {
        // Each store on the way is a guess at where a value came from.
        const FeedingRead* read = entry.nearest();
        return std::pair(entry.distance() + (read != nullptr ? read->copies * kThroughStore : 0),
                         read == nullptr);
      };
      for (SliceVariable& entry : variables_.all()) {
        if (!entry.is_searched && (next == nullptr || rank(entry) < rank(*next))) next = &entry;
      }
      if (next == nullptr) break;
      if (made_followed_ == kMostVariables) {
        snapshot_.limits().reach({LimitKind::kVariables, kMostVariables, variables_.all().size()});
        break;
      }
      next->is_searched = true;
      if (next->nearest() != nullptr && !run_.is_hunted) {
        find_writes(*next);
        if (is_own_local(*next) && ++locals_passed_ <= kMostVariables) continue;
      }
      searched.push_back(next);
      size_t& followed = next->nearest() != nullptr ? made_followed_ : unmade_followed_;
      if (followed++ < kMostVariablesFollowed) follow_writes(*next);
    }
    return searched;
  }

  void find_writes(SliceVariable& entry) {
    for (const auto& [number, model] : models_)
      std::ranges::move(model->writes.to(entry.wanted), std::back_inserter(entry.writes));
    std::vector<InferredAccess>& writes = entry.variable.writes;
    for (const FoundWrite& write : entry.writes) writes.push_back(write.access);
    const Interval read = entry.nearest()->access.time;
    const auto unlikeliness = [&](const InferredAccess& write) {
      return std::tuple(write.match, write.obstacle, write.calls_ahead / 4,
                        write.certainty == Certainty::kMayHaveRun,
                        read.begin - std::min(read.begin, write.time.end));
    };
    if (writes.size() > kMostWrites) {
      snapshot_.limits().reach({LimitKind::kWrites, kMostWrites, writes.size()});
      std::ranges::stable_sort(writes, {}, unlikeliness);
      writes.resize(kMostWrites);
    }
    paths::add_past_frees(snapshot_, entry.wanted, writes);
  }

  void follow_writes(SliceVariable& entry) {
    const FeedingRead* nearest = entry.nearest();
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
    // Why a block was freed is best seen where some thread has come by that free.
    if (const auto free = paths::last_free_of(snapshot_, entry.wanted);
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

  std::vector<Point> writers_in_code(const SliceVariable& entry) {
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

  // Returns the addresses of their instructions.
  std::set<uint64_t> follow_writes_that_ran(const SliceVariable& entry, const SliceStart& start) {
    std::vector<FoundWrite> writes = entry.writes;
    std::erase_if(writes, [&](const FoundWrite& write) {
      return write.access.time.begin > entry.wanted.read_by ||
             write.access.certainty == Certainty::kNotYet ||
             write.access.match == Match::kOtherObject || is_overwritten(entry, write.access);
    });
    std::ranges::stable_sort(writes, std::greater(),
                             [](const FoundWrite& write) { return write.access.time.end; });
    std::set<std::pair<ThreadId, paths::PieceId>> followed;
    std::set<uint64_t> instructions;
    for (const FoundWrite& write : writes) {
      if (followed.size() == kMostWritesFollowed ||
          !followed.emplace(write.access.thread, write.moment.piece).second)
        continue;
      ThreadModel& model = *models_.at(write.access.thread);
      Activation& activation = *model.history.graph()[write.moment.piece].activation;
      instructions.insert(activation.point.at(write.moment.index).address());
      SliceStart behind = start;
      behind.is_at_free = write.access.op == Op::kFree && write.access.match == Match::kAddress &&
                          start.copies == 1 && start.route.guards == 0 && !write.access.is_reused;
      slice(model.history.activations(), {&model, write.moment}, behind,
            [&](Slicer& slicer) { start_at_write(slicer, activation, write.moment.index); });
    }
    return instructions;
  }

  // A watchpoint has the registers of each write, so its sources get exact addresses.
  std::vector<Point> follow_recorded_writes(const SliceVariable& entry, const SliceStart& start) {
    const decoder::Dump& dump = snapshot_.dump();
    const x86::Range read = entry.wanted.read;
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

  // Where a thread has come by the write, the branches that kept it from running are its reads.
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

  void add_lock_discipline(const std::vector<SliceVariable*>& searched, Inference& inference) {
    for (FeedingVariable& variable : inference.variables) {
      for (InferredAccess& write : variable.writes) code().add_locks(write);
      for (FeedingRead& read : variable.reads) code().add_locks(read.access);
    }
    auto variable = inference.variables.begin();
    for (const SliceVariable* entry : searched) {
      if (variable == inference.variables.end() || entry->wanted.reader == 0) continue;
      const locksets::Field field = field_read_by(snapshot_, *entry);
      if (field.name != locksets::kNoName) code().examine(field, *variable);
      ++variable;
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
  paths::SliceVariables variables_;
  std::optional<locksets::DisciplineSearch> code_;
  size_t made_followed_ = 0;
  size_t unmade_followed_ = 0;
  size_t locals_passed_ = 0;
};

}  // namespace

Inference slice_failure(decoder::Snapshot& snapshot, const decoder::Symptom& symptom,
                        locksets::SummariesByBuild& summaries, const Timeline& run) {
  Inference inference;
  FailureSlice(snapshot, symptom, summaries, run).run(inference);
  return inference;
}

}  // namespace ptmon::inference
