#include "decoder/history/infer.h"

#include <csignal>
#include <set>

#include "decoder/history/recorded.h"
#include "decoder/history/threads.h"
#include "decoder/locations.h"
#include "decoder/slice_starts.h"
#include "decoder/stack_exposure.h"
#include "decoder/writers.h"

namespace ptmon::decoder::history {
namespace {

using x86::Activation;
using x86::Point;
using x86::SlicedRead;
using x86::Slicer;

constexpr size_t kMostVariables = 40;
constexpr size_t kMostReads = 24;  // of each
constexpr size_t kMostWrites = 96;
constexpr size_t kMostVariablesFollowed = 8;
constexpr size_t kMostWritesFollowed = 4;
constexpr uint8_t kMostCopies = 3;
constexpr uint64_t kLargestContainer = 128;

// How far the reads of a slice already are from the failure.
struct Start {
  unsigned distance = 0;
  x86::Route route = {};
  uint8_t copies = 0;
};

struct Entry {
  FeedingVariable variable;
  Wanted wanted;
  Point reader;
  std::vector<FoundWrite> writes = {};
  std::vector<Point> writers = {};  // anywhere in the module
  bool is_searched = false;

  [[nodiscard]] const FeedingRead& nearest() const {
    return *std::min_element(variable.reads.begin(), variable.reads.end(),
                             [](const auto& a, const auto& b) { return a.distance < b.distance; });
  }
};

bool is_same_variable(const Wanted& a, const Wanted& b) {
  const auto& first = a.cell.address;
  const auto& second = b.cell.address;
  if (first && second)
    return x86::Range{first->value, first->value + a.cell.size}.overlaps(
        {second->value, second->value + b.cell.size});
  return a.type && b.type && field_of(*a.type) == field_of(*b.type);
}

// A routine that leaves by tail calls, and fails in the last callee, has no frame on the stack.
void start_at_tail_calls(Slicer& slicer, History& history) {
  for (const auto& [id, place] : history.steps()[history.end().step].span->places) {
    const Piece& piece = history.graph()[id];
    if (!piece.calls || piece.return_address != 0) continue;
    if (piece.is_opaque) slicer.add_operands(*piece.activation, piece.last, 0);
    if (!piece.import.empty()) slicer.add_arguments(*piece.activation, piece.last, 0);
  }
}

void keep_likeliest(std::vector<InferredAccess>& writes, const InferredAccess& read) {
  if (writes.size() <= kMostWrites) return;
  const auto unlikeliness = [&](const InferredAccess& write) {
    const uint64_t age = read.time.begin - std::min(read.time.begin, write.time.end);
    return std::tuple(write.match, write.obstacle, write.calls_ahead / 4,
                      write.certainty == Certainty::kMayHaveRun, age);
  };
  std::stable_sort(writes.begin(), writes.end(),
                   [&](const auto& a, const auto& b) { return unlikeliness(a) < unlikeliness(b); });
  writes.resize(kMostWrites);
}

bool is_overwritten(const Entry& entry, const InferredAccess& write) {
  return std::any_of(entry.writes.begin(), entry.writes.end(), [&](const FoundWrite& other) {
    const InferredAccess& later = other.access;
    return later.certainty == Certainty::kRan && later.match <= Match::kAddressNow &&
           later.time.end <= entry.wanted.read_by && later.thread == write.thread &&
           later.step > write.step && (later.value || later.context == write.context);
  });
}

class Inferrer {
 public:
  Inferrer(Snapshot& snapshot, const Symptom& symptom, const Timeline& recorded)
      : snapshot_(snapshot),
        symptom_(symptom),
        recorded_(recorded),
        models_(model_threads(snapshot, symptom, budget_, result_.threads_with_gaps)) {}

  Inference run() {
    // A watchdog or an operator may end a hang with a signal, which any thread can get.
    const format::Process& process = snapshot_.dump().process;
    result_.is_of_hang = process.cause == format::Cause::kRequest ||
                         (process.cause == format::Cause::kSignal && !symptom_.is_fault &&
                          process.signal_code == SI_USER);
    if (!result_.is_of_hang) {
      slice_ending();
    } else {
      for (const auto& [thread, distance] : hung_threads(snapshot_, symptom_))
        slice_wait(thread, distance);
    }
    for (size_t done = 0; done < kMostVariables; ++done) {
      Entry* next = nullptr;
      for (Entry& entry : entries_) {
        if (!entry.is_searched &&
            (next == nullptr || entry.nearest().distance < next->nearest().distance))
          next = &entry;
      }
      if (next == nullptr) break;
      find_writes(*next, done < kMostVariablesFollowed);
      if (done < kMostVariablesFollowed) follow_writes(*next);
      searched_.push_back(next);
    }
    for (Entry* entry : searched_) result_.variables.push_back(std::move(entry->variable));
    for (const auto& [number, model] : models_) {
      const auto steps = model->history.steps();
      if (std::any_of(steps.begin(), steps.end(), [](const Step& step) { return step.is_gap; }))
        result_.threads_with_gaps.push_back(number);
    }
    if (budget_.was_too_small()) result_.threads_with_gaps.push_back(symptom_.thread);
    correct_by_records(snapshot_, recorded_, result_);
    return std::move(result_);
  }

 private:
  ThreadModel* model_of(ThreadId thread) {
    const auto found = models_.find(thread);
    return found != models_.end() && found->second->history.future() > 0 ? found->second.get()
                                                                         : nullptr;
  }

  template <typename Seed>
  void slice(ThreadModel& model, const Moment& from, const Start& start, Seed seed) {
    model.values.go_to(from);
    Slicer slicer(model.history.activations());
    seed(slicer);
    for (const SlicedRead& read : slicer.run()) add_read(model, read, from, start);
  }

  void slice_ending() {
    ThreadModel* model = model_of(symptom_.thread);
    if (model == nullptr) return;
    History& history = model->history;
    const bool has_returned = std::all_of(history.stack().begin(), history.stack().end(),
                                          [](const Activation* found) { return found == nullptr; });
    if (has_returned && history.routine() != nullptr) {
      if (const auto top = entry_stack_of_main(snapshot_, symptom_))
        model->values.add_fact({history.routine(), {x86::ValueGraph::kStack, 0}}, *top,
                               history.future());
    }
    slice(*model, history.end(), {}, [&](Slicer& slicer) {
      start_at_ending(slicer, history.stack(), snapshot_.dump().process);
      if (has_returned && history.routine() != nullptr &&
          snapshot_.dump().process.cause == format::Cause::kExit)
        slicer.add_result(*history.routine(), format::kRax, 0);
      if (has_returned && snapshot_.dump().process.cause == format::Cause::kSignal)
        start_at_tail_calls(slicer, history);
    });
    add_faulting_access(*model);
  }

  // A block that was freed and unmapped faults at once. A routine of libc may have been given one.
  void add_faulting_access(ThreadModel& model) {
    const Moment end = model.history.end();
    const Piece& piece = model.history.graph()[end.piece];
    const uint64_t address = snapshot_.dump().process.fault_address;
    if (!symptom_.is_fault || piece.activation == nullptr ||
        snapshot_.calls().block_at(address, format::kForever) == nullptr)
      return;
    FeedingRead read{model.history.describe(end)};
    const Wanted wanted{{Number{address}, std::nullopt, 1},
                        std::nullopt,
                        {address, address + 1},
                        1,
                        read.access.time.end};
    add(std::move(read), wanted, piece.activation->point.at(end.index));
  }

  void slice_wait(ThreadId thread, unsigned distance) {
    if (ThreadModel* model = model_of(thread))
      slice(*model, model->history.end(), {distance},
            [&](Slicer& slicer) { start_at_wait(slicer, model->history.stack(), 0); });
  }

  void add_read(ThreadModel& model, const SlicedRead& sliced, const Moment& from,
                const Start& start) {
    History& history = model.history;
    Activation& activation = *sliced.pointer.activation;
    const auto moment = history.latest(activation, sliced.point.index, from);
    if (!moment || (sliced.stack_owner && exposure_of(snapshot_, *sliced.stack_owner,
                                                      sliced.stack_offset) == Exposure::kPrivate))
      return;
    FeedingRead read{history.describe(*moment), start.distance + sliced.distance,
                     static_cast<uint8_t>(start.route.pointers + sliced.route.pointers),
                     static_cast<uint8_t>(start.route.guards + sliced.route.guards), start.copies};
    Wanted wanted{cell_at(model.values, sliced.pointer, sliced.size, *moment),
                  type_of(snapshot_, history.activations(), sliced.pointer, sliced.point.index),
                  {},
                  std::min<uint64_t>(sliced.size, sizeof(uint64_t)),
                  read.access.time.end};
    auto& address = wanted.cell.address;
    if (const auto seen =
            !address || address->is_guess ? recorded_address(recorded_, read.access) : std::nullopt)
      address = Number{*seen};
    if (address) {
      const auto home = snapshot_.module_at(address->value);
      if (is_wild(address->value) || (home && home->is_runtime)) return;
      wanted.read = {address->value, address->value + wanted.read_size};
      wanted.is_on_stack = snapshot_.is_on_a_stack(address->value);
    } else if (!wanted.type && !wanted.cell.base) {
      return;
    }
    if (const auto loaded = activation.values().loaded(sliced.point.index);
        loaded && sliced.point.import().empty())
      read.access.value = model.values.shown({&activation, *loaded}, *moment);
    if (read.access.value && wanted.read_size < sizeof(uint64_t))
      *read.access.value &= (uint64_t{1} << 8 * wanted.read_size) - 1;
    const std::vector<uint32_t>& steps = history.steps_with(moment->piece);
    read.access.times = static_cast<uint32_t>(
        std::upper_bound(steps.begin(), steps.end(), moment->step) - steps.begin());
    read.access.is_update = sliced.point.instruction().store() != nullptr;
    read.access.match = !address            ? Match::kField
                        : address->is_guess ? Match::kAddressNow
                                            : Match::kAddress;
    add(std::move(read), std::move(wanted), sliced.point);
  }

  void add(FeedingRead read, Wanted wanted, const Point& reader) {
    const uint64_t container = wanted.type && wanted.type->container_size <= kLargestContainer
                                   ? wanted.type->container_size
                                   : 0;
    const bool is_container = container > sizeof(uint64_t);
    wanted.reader = read.access.thread;
    if (is_container) wanted.cell.size = container;
    if (is_container && wanted.cell.address)
      wanted.cell.address->value -= wanted.type->container_offset;
    const auto known = std::find_if(entries_.begin(), entries_.end(), [&](const Entry& entry) {
      // A sum over many objects is fed by the writes to each, and those have addresses.
      const bool knows_more = wanted.cell.address && !entry.wanted.cell.address &&
                              read.copies > entry.variable.reads[0].copies;
      return !knows_more && is_same_variable(entry.wanted, wanted);
    });
    if (known != entries_.end()) {
      std::vector<FeedingRead>& reads = known->variable.reads;
      if (wanted.read.begin != known->wanted.read.begin) read.access.value.reset();
      if (reads.size() < kMostReads &&
          std::none_of(reads.begin(), reads.end(), [&](const FeedingRead& other) {
            return other.access.thread == read.access.thread &&
                   other.access.order == read.access.order;
          }))
        reads.push_back(std::move(read));
      return;
    }
    const auto address = wanted.cell.address ? std::optional(wanted.read.begin) : std::nullopt;
    const Located located =
        locate(snapshot_, {.address = address, .size = wanted.read_size, .user = reader});
    FeedingVariable variable{
        .location = located.id,
        .address = address,
        .value_at_dump = address ? snapshot_.read(*address, wanted.read_size) : std::nullopt,
        .is_container = is_container,
        .reads = {std::move(read)},
        .target = located.target,
        .one_of_many = located.one_of_many};
    if (wanted.type && !snapshot_.catalog().has_final_name(variable.location))
      snapshot_.catalog().name_location(variable.location, wanted.type->name);
    entries_.push_back({std::move(variable), std::move(wanted), reader});
  }

  void find_writes(Entry& entry, bool is_near) {
    entry.is_searched = true;
    if (is_near)
      entry.writers =
          find_writers(snapshot_, entry.reader, entry.variable.address, entry.wanted.read_size);
    for (const auto& [number, model] : models_) {
      for (FoundWrite& write : model->writes.to(entry.wanted))
        entry.writes.push_back(std::move(write));
    }
    for (const FoundWrite& write : entry.writes) entry.variable.writes.push_back(write.access);
    for (const Point& writer : entry.writers) add_unplaced(entry, writer);
    keep_likeliest(entry.variable.writes, entry.nearest().access);
  }

  // A callback that makes no recorded call leaves no sign. Any call through a pointer may have been
  // it.
  void add_unplaced(Entry& entry, const Point& writer) {
    if (std::any_of(
            models_.begin(), models_.end(),
            [&](const auto& model) {
              return !model.second->history.graph().activations_of(*writer.function).empty();
            }) ||
        (!entry.wanted.type && !(writer.instruction().store() != nullptr &&
                                 writer.instruction().store()->is_absolute())) ||
        !is_silent_callback(snapshot_, writer))
      return;
    for (const auto& [number, model] : models_) {
      History& history = model->history;
      const auto moment = history.last_unknown_call(entry.wanted.read_by);
      if (!moment) continue;
      InferredAccess access = history.describe(*moment);
      access.op = Op::kWrite;
      access.instruction = snapshot_.site_at(writer.address());
      access.site = snapshot_.user_site(std::vector{writer.address()});
      if (!snapshot_.catalog().site(access.site).is_user_code) return;
      access.certainty = std::max(access.certainty, Certainty::kMayHaveRun);
      access.obstacle =
          std::max(access.obstacle,
                   access.certainty == Certainty::kNotYet ? Obstacle::kWait : Obstacle::kNone);
      const x86::MemoryOperand* operand = writer.instruction().store();
      access.match = operand != nullptr && operand->is_absolute() ? Match::kAddress : Match::kField;
      const auto& store = writer.function->values().store(writer.index);
      if (store && store->value.node == x86::ValueGraph::kZero &&
          store->size == entry.wanted.read_size)
        access.value = store->value.offset;
      entry.variable.writes.push_back(access);
    }
  }

  // What a write stored, and why it ran or did not.
  void follow_writes(Entry& entry) {
    const FeedingRead nearest = entry.nearest();
    if (nearest.copies == kMostCopies) return;
    const Start start{nearest.distance + kThroughStore,
                      {nearest.pointers, nearest.guards},
                      static_cast<uint8_t>(nearest.copies + 1)};
    std::vector<FoundWrite> writes = entry.writes;
    std::erase_if(writes, [&](const FoundWrite& write) {
      return write.access.time.begin > entry.wanted.read_by ||
             write.access.certainty == Certainty::kNotYet ||
             write.access.match == Match::kOtherObject || is_overwritten(entry, write.access);
    });
    std::stable_sort(writes.begin(), writes.end(), [](const FoundWrite& a, const FoundWrite& b) {
      return a.access.time.end > b.access.time.end;
    });
    std::set<std::pair<ThreadId, PieceId>> followed;
    for (const FoundWrite& write : writes) {
      if (followed.size() == kMostWritesFollowed ||
          !followed.emplace(write.access.thread, write.moment.piece).second)
        continue;
      ThreadModel& model = *models_.at(write.access.thread);
      slice_write(model, *model.history.graph()[write.moment.piece].activation, write.moment.index,
                  write.moment, start);
    }
    size_t count = 0;
    for (const Point& writer : entry.writers) {
      for (const auto& [number, model] : models_) {
        for (Activation* activation : model->history.graph().activations_of(*writer.function)) {
          const PieceId piece = model->history.graph().piece_at(*activation, writer.index);
          if (model->history.future() > 0 && !followed.contains({number, piece}) &&
              ++count <= kMostWritesFollowed)
            slice(*model, model->history.end(), start, [&](Slicer& slicer) {
              slicer.set_route({.guards = 1});
              slicer.add_deciding_branches(*activation, writer.index, Slicer::kThroughBranch);
            });
        }
      }
    }
  }

  void slice_write(ThreadModel& model, Activation& activation, Index index, const Moment& moment,
                   const Start& start) {
    slice(model, moment, start, [&](Slicer& slicer) {
      if (const auto& store = activation.values().store(index)) {
        slicer.add_value({&activation, store->value}, 0);
      } else if (x86::effect_of(activation.point.at(index).import()) == x86::CallEffect::kCopies) {
        slicer.add_copy_source(activation, index, std::nullopt, 0);
      }
      x86::Route route{.guards = 1};
      for (Activation::Link link{&activation, index}; route.guards <= 2;
           link = link.activation->callers[0]) {
        slicer.set_route(route);
        if (slicer.add_deciding_branches(*link.activation, link.call, route.guards)) ++route.guards;
        if (link.activation->callers.size() != 1) break;
      }
    });
  }

  Snapshot& snapshot_;
  const Symptom& symptom_;
  const Timeline& recorded_;
  Inference result_;
  Budget budget_;
  ThreadModels models_;
  std::deque<Entry> entries_;
  std::vector<Entry*> searched_;
};

}  // namespace

Inference infer(Snapshot& snapshot, const Symptom& symptom, const Timeline& recorded) {
  return Inferrer(snapshot, symptom, recorded).run();
}

}  // namespace ptmon::decoder::history
