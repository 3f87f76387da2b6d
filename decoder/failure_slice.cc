#include "decoder/failure_slice.h"

#include <algorithm>
#include <set>

#include "common/x86/library_calls.h"
#include "common/x86/slicer.h"
#include "decoder/hits.h"
#include "decoder/locations.h"
#include "decoder/stack_exposure.h"
#include "decoder/symbols/variables.h"
#include "decoder/writers.h"

namespace ptmon::decoder {
namespace {

using x86::Activation;
using x86::Activations;
using x86::Point;
using x86::SlicedRead;
using x86::Slicer;

constexpr unsigned kThroughStore = 2;
constexpr unsigned kToCaller = 2;
constexpr unsigned kUnlikelyShared = 8;

// A hang's other threads: those that have long done nothing, and the rest.
constexpr unsigned kSilentThread = 2;
constexpr unsigned kBusyThread = 7;
constexpr size_t kMostThreadsSliced = 32;

constexpr size_t kMostReads = 48;
constexpr size_t kMostReadsFollowed = 10;
constexpr size_t kMostWritersFollowed = 6;

// Each frame's call was made for a reason, and the nearest reason is the likeliest to be wrong.
void add_reasons(Slicer& slicer, std::span<Activation* const> stack, unsigned distance) {
  for (Activation* activation : stack) {
    if (activation == nullptr) continue;
    if (slicer.add_deciding_branches(*activation, activation->point.index, distance))
      distance += kToCaller;
  }
}

// _start passes it to libc, so no symbol is needed.
std::optional<Point> find_main(const Snapshot& snapshot) {
  const Dump::Module* executable = snapshot.record_of(snapshot.dump().executable_id());
  const auto module =
      executable != nullptr ? snapshot.module_at(executable->head.begin) : std::nullopt;
  const auto start =
      module ? snapshot.point_at(module->bias + module->image->entry_point()) : std::nullopt;
  if (!start) return std::nullopt;
  for (x86::Function::Index index = 0; index < start->function->size(); ++index) {
    if (start->at(index).import() != "__libc_start_main") continue;
    Activations activations(snapshot);
    Activation& activation = activations.add(*start);
    const auto main =
        activations.number({&activation, activation.values().before(index, format::kRdi)});
    return main ? snapshot.point_at(*main) : std::nullopt;
  }
  return std::nullopt;
}

class FailureSlice {
 public:
  FailureSlice(const Snapshot& snapshot, const Symptom& symptom)
      : snapshot_(snapshot), symptom_(symptom) {}

  std::vector<FailureRead> run() {
    const format::Cause cause = snapshot_.dump().process.cause;
    if (cause == format::Cause::kSignal || cause == format::Cause::kExit) {
      slice_ending();
    } else if (snapshot_.dump().cycle.empty()) {
      slice_hang();
    }
    for (size_t followed = 0; followed < kMostReadsFollowed; ++followed) {
      sort_reads();
      const auto next = std::find_if(found_.begin(), found_.end(),
                                     [](const Found& found) { return !found.followed; });
      if (next == found_.end()) break;
      follow_writers(static_cast<size_t>(next - found_.begin()));
    }
    sort_reads();
    std::vector<FailureRead> reads;
    for (Found& found : found_) reads.push_back(std::move(found.read));
    return reads;
  }

 private:
  struct Found {
    FailureRead read;
    Point point;
    bool followed = false;
  };

  void sort_reads() {
    std::stable_sort(found_.begin(), found_.end(), [](const Found& a, const Found& b) {
      return a.read.distance < b.read.distance;
    });
    if (found_.size() > kMostReads) found_.erase(found_.begin() + kMostReads, found_.end());
  }

  void slice_ending() {
    Activations activations(snapshot_);
    Slicer slicer(activations);
    const std::vector<Activation*> stack =
        activations.add_stack(symptom_.frames, snapshot_.words_at_dump());
    const auto innermost = std::find_if(stack.begin(), stack.end(),
                                        [](const Activation* found) { return found != nullptr; });
    if (innermost == stack.end()) return;
    Activation& activation = **innermost;
    const Point& point = activation.point;
    const x86::CallEffect effect = x86::effect_of(point.import());

    if (point.import() == "__libc_start_main") {
      slice_result_of_main(activations, slicer);
    } else if (x86::never_returns(effect) || point.instruction().flow == x86::Flow::kStop) {
      slicer.add_arguments(activation, point.index, 0);
      add_reasons(slicer, {innermost, stack.end()}, 0);
    } else {
      if (point.import().empty()) {
        slicer.add_operands(activation, point.index, 0);
      } else {
        slicer.add_arguments(activation, point.index, 0);
      }
      add_reasons(slicer, {innermost, stack.end()}, Slicer::kThroughBranch);
    }
    add_faulting_access();
    add_reads(slicer.run(), symptom_.thread);
  }

  // main has returned, and exit stands where its frame was.
  void slice_result_of_main(Activations& activations, Slicer& slicer) {
    const auto main = find_main(snapshot_);
    if (!main) return;
    std::optional<uint64_t> entry_stack;
    for (size_t i = 0; i + 1 < symptom_.frames.size(); ++i) {
      if (snapshot_.catalog().site(snapshot_.site_at(symptom_.frames[i].site())).function ==
          "exit") {
        entry_stack = symptom_.frames[i + 1].registers.sp() - 8;
      }
    }
    slicer.add_result(activations.add(*main, entry_stack), format::kRax, 0);
  }

  // A block that was freed and unmapped faults at once, and then no watchpoint sees the access.
  void add_faulting_access() {
    const format::Process& process = snapshot_.dump().process;
    if (!symptom_.is_fault ||
        snapshot_.calls().block_at(process.fault_address, format::kForever) == nullptr)
      return;
    const auto point = snapshot_.point_at(symptom_.frames[0].site());
    if (!point) return;
    SlicedRead read{*point, {}, process.fault_address, 1, 0, std::nullopt};
    for (const x86::Frame& frame : symptom_.frames) read.callers.push_back(frame.site());
    add_reads({read}, symptom_.thread);
    if (!found_.empty()) found_.back().read.faulted = true;
  }

  void slice_hang() {
    const Dump& dump = snapshot_.dump();
    const uint64_t recently =
        dump.process.dumped_at -
        std::min<uint64_t>((dump.process.dumped_at - dump.process.started_at) / 2, 1'000'000'000);
    std::set<ThreadId> busy;
    for (const Call& call : snapshot_.calls().calls()) {
      if (call.time.begin > recently) busy.insert(call.thread);
    }
    slice_waiting_thread(symptom_.thread, 0);
    size_t sliced = 0;
    for (const auto& [number, thread] : dump.threads) {
      if (number == symptom_.thread || thread.head.ended_at != 0 || ++sliced > kMostThreadsSliced)
        continue;
      slice_waiting_thread(number, busy.contains(number) ? kBusyThread : kSilentThread);
    }
  }

  void slice_waiting_thread(ThreadId thread, unsigned distance) {
    Activations activations(snapshot_);
    Slicer slicer(activations);
    const std::vector<Activation*> stack =
        activations.add_stack(snapshot_.stack_of(thread), snapshot_.words_at_dump());
    // The loop may be a caller's, or there may be none: a wait that was entered by mistake.
    add_reasons(slicer, stack, distance + Slicer::kThroughBranch);
    for (Activation* activation : stack) {
      if (activation != nullptr &&
          slicer.add_loop_exits(*activation, activation->point.index, distance)) {
        distance += Slicer::kThroughBranch;
      }
    }
    add_reads(slicer.run(), thread);
  }

  void follow_writers(size_t index) {
    found_[index].followed = true;
    const Found found = found_[index];
    const FailureRead& read = found.read;
    if (read.faulted) return;
    const unsigned distance = read.distance + kThroughStore;

    std::vector<Point> writers = follow_recorded_writes(read, distance);
    const size_t recorded = writers.size();
    for (const Point& writer : find_writers(snapshot_, found.point, read.address, read.size)) {
      if (std::find(writers.begin(), writers.end(), writer) == writers.end())
        writers.push_back(writer);
    }
    for (size_t i = 0; i < writers.size(); ++i) {
      if (!is_set_up(snapshot_, writers[i], symptom_.thread)) {
        found_[index].read.writers.push_back(snapshot_.site_at(writers[i].address()));
      }
      if (i < recorded || i >= kMostWritersFollowed) continue;
      Activations activations(snapshot_);
      slice_store(activations, activations.add(writers[i]), distance);
    }
    found_[index].read.only_set_up = !writers.empty() && found_[index].read.writers.empty();
  }

  // A watchpoint has the registers of each write, so its sources get exact addresses.
  std::vector<Point> follow_recorded_writes(const FailureRead& read, unsigned distance) {
    const Dump& dump = snapshot_.dump();
    std::vector<Point> writers;
    for (auto hit = dump.hits.rbegin(); read.address && hit != dump.hits.rend(); ++hit) {
      const auto watch =
          std::find_if(dump.watches.begin(), dump.watches.end(),
                       [&](const format::Watch& known) { return known.id == hit->head.watch; });
      const auto access =
          watch != dump.watches.end() ? explain_hit(snapshot_, *hit, *watch) : std::nullopt;
      if (!access || !access->writes ||
          !x86::Range{access->address, access->address + access->size}.overlaps(
              {*read.address, *read.address + read.size})) {
        continue;
      }
      if (std::find(writers.begin(), writers.end(), *access->point) != writers.end()) continue;
      if (!access->point->module.is_runtime) writers.push_back(*access->point);
      Activations activations(snapshot_);
      for (Activation* activation :
           activations.add_stack(access->frames, Snapshot::words_at(*hit))) {
        if (activation == nullptr) continue;
        slice_store(activations, *activation, distance, read.address);
        break;
      }
      if (writers.size() == kMostWritersFollowed) break;
    }
    return writers;
  }

  void slice_store(Activations& activations, Activation& activation, unsigned distance,
                   std::optional<uint64_t> address = std::nullopt) {
    Slicer slicer(activations);
    const x86::Function::Index index = activation.point.index;
    if (const auto& store = activation.values().store(index)) {
      slicer.add_value({&activation, store->value}, distance);
    } else if (address && x86::effect_of(activation.point.import()) == x86::CallEffect::kCopies) {
      slicer.add_copy_source(activation, index, *address, distance);
    }
    slicer.add_deciding_branches(activation, index, distance + Slicer::kThroughBranch);
    std::vector<SlicedRead> reads = slicer.run();
    // The read of `x += 1` leaves little room for a race, and its store is probed anyway.
    const Catalog& catalog = snapshot_.catalog();
    const std::string line = catalog.position(snapshot_.site_at(activation.point.address()));
    for (SlicedRead& read : reads) {
      const bool is_update = read.point.function == activation.point.function &&
                             catalog.position(snapshot_.site_at(read.point.address())) == line;
      if (is_update && !read.address) ++read.distance;
    }
    add_reads(reads, 0);
  }

  [[nodiscard]] bool is_one_of_many(const SlicedRead& read, const Located& located) const {
    if (located.one_of_many) return true;
    const auto variable = describe_operand(*snapshot_.binary_at(read.point.address()), read.point);
    const x86::MemoryOperand* operand = read.point.instruction().load();
    if (operand == nullptr || operand->is_absolute()) return false;
    if (operand->index != x86::kNoReg || (variable && variable->in_array)) return true;
    if (snapshot_.catalog().location_name(located.id).find('[') != std::string::npos) return true;
    const Block* block =
        read.address ? snapshot_.calls().block_at(*read.address, format::kForever) : nullptr;
    return block != nullptr && variable && !variable->is_library_type &&
           block->size >= 2 * variable->owner_size;
  }

  void add_reads(const std::vector<SlicedRead>& reads, ThreadId thread) {
    for (const SlicedRead& sliced : reads) {
      constexpr uint64_t kLowestAddress = 0x10000;
      const bool is_wild =
          sliced.address && (*sliced.address < kLowestAddress || *sliced.address >> 47 != 0);
      const auto home = sliced.address ? snapshot_.module_at(*sliced.address) : std::nullopt;
      const bool is_known = std::any_of(found_.begin(), found_.end(), [&](const Found& found) {
        return found.point == sliced.point && found.read.address == sliced.address;
      });
      if (is_wild || (home && home->is_runtime) || is_known) continue;
      const Exposure exposure =
          sliced.stack_owner ? exposure_of(snapshot_, *sliced.stack_owner, sliced.stack_offset)
                             : Exposure::kHandedOut;
      if (exposure == Exposure::kPrivate) continue;

      std::vector<uint64_t> sites{sliced.point.address()};
      sites.insert(sites.end(), sliced.callers.begin(), sliced.callers.end());
      const bool is_load = sliced.point.import().empty() && !sliced.point.module.is_runtime;
      const Located located = locate(snapshot_, {.address = sliced.address,
                                                 .size = std::min<uint64_t>(sliced.size, 8),
                                                 .user = sliced.point});
      found_.push_back({{.site = snapshot_.user_site(sites),
                         .instruction = snapshot_.site_at(sliced.point.address()),
                         .thread = thread,
                         .address = sliced.address,
                         .size = sliced.size,
                         .distance = sliced.distance +
                                     (exposure == Exposure::kLentToLibrary ? kUnlikelyShared : 0),
                         .is_load = is_load,
                         .location = located.id,
                         .target = located.target,
                         .one_of_many = is_load && is_one_of_many(sliced, located),
                         .writers = {}},
                        sliced.point});
    }
  }

  const Snapshot& snapshot_;
  const Symptom& symptom_;
  std::vector<Found> found_;
};

}  // namespace

std::vector<FailureRead> slice_failure(const Snapshot& snapshot, const Symptom& symptom) {
  return FailureSlice(snapshot, symptom).run();
}

}  // namespace ptmon::decoder
