#include "decoder/failure_slice.h"

#include <algorithm>

#include "common/x86/library_calls.h"
#include "common/x86/slicer.h"
#include "decoder/hits.h"
#include "decoder/locations.h"
#include "decoder/slice_starts.h"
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

constexpr unsigned kUnlikelyShared = 8;

constexpr size_t kMostReads = 48;
constexpr size_t kMostReadsFollowed = 10;
constexpr size_t kMostWritersFollowed = 6;

class FailureSlice {
 public:
  FailureSlice(const Snapshot& snapshot, const Symptom& symptom)
      : snapshot_(snapshot), symptom_(symptom) {}

  std::vector<FailureRead> run() {
    const format::Cause cause = snapshot_.dump().process.cause;
    if (cause == format::Cause::kSignal || cause == format::Cause::kExit) {
      slice_ending();
    } else if (snapshot_.dump().cycle.empty()) {
      for (const auto& [thread, distance] : hung_threads(snapshot_, symptom_))
        slice_waiting_thread(thread, distance);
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
    const auto main = start_at_ending(slicer, stack, snapshot_.dump().process)
                          ? std::nullopt
                          : find_main(snapshot_);
    if (main)
      slicer.add_result(activations.add(*main, entry_stack_of_main(snapshot_, symptom_)),
                        format::kRax, 0);
    add_faulting_access();
    add_reads(slicer.run(), symptom_.thread);
  }

  // A block that was freed and unmapped faults at once, and then no watchpoint sees the access.
  void add_faulting_access() {
    const format::Process& process = snapshot_.dump().process;
    if (!symptom_.is_fault || symptom_.frames.empty() ||
        snapshot_.calls().block_at(process.fault_address, format::kForever) == nullptr)
      return;
    const auto point = snapshot_.point_at(symptom_.frames[0].site());
    if (!point) return;
    SlicedRead read{*point, {}, process.fault_address, 1, 0, std::nullopt};
    for (const x86::Frame& frame : symptom_.frames) read.callers.push_back(frame.site());
    const size_t before = found_.size();
    add_reads({read}, symptom_.thread);
    if (found_.size() > before) found_.back().read.faulted = true;
  }

  void slice_waiting_thread(ThreadId thread, unsigned distance) {
    Activations activations(snapshot_);
    Slicer slicer(activations);
    const std::vector<Activation*> stack =
        activations.add_stack(snapshot_.stack_of(thread), snapshot_.words_at_dump());
    start_at_wait(slicer, stack, distance);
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
      const auto home = sliced.address ? snapshot_.module_at(*sliced.address) : std::nullopt;
      const bool is_known = std::any_of(found_.begin(), found_.end(), [&](const Found& found) {
        return found.point == sliced.point && found.read.address == sliced.address;
      });
      if ((sliced.address && is_wild(*sliced.address)) || (home && home->is_runtime) || is_known)
        continue;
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
