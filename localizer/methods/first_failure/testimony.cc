#include "localizer/methods/first_failure/testimony.h"

#include <algorithm>

#include "localizer/inference/paths/slice_starts.h"
#include "localizer/methods/first_failure/patterns.h"
#include "localizer/methods/first_failure/symptoms.h"
#include "localizer/methods/first_failure/weigh.h"

namespace ptmon::localizer::first_failure {
namespace {

using inference::kThroughStore;

class Testimony {
 public:
  Testimony(const Catalog& catalog, const AnalyzedRun& run, const Failure& failure,
            const Suspect& suspect)
      : catalog_(catalog),
        run_(run),
        failure_(failure),
        suspect_(suspect),
        variable_(*suspect.variable),
        read_(*suspect.read),
        other_(*suspect.write) {}

  [[nodiscard]] std::vector<Access> accesses() const {
    std::vector<Access> all;
    for (const InferredAccess* each : suspect_.accesses) {
      Access& access = all.emplace_back(access_of(*each, suspect_.location_of(all.size())));
      if (each == &other_) {
        access.basis = basis();
        access.may_be_elsewhere = may_be_elsewhere();
        access.is_routine = is_routine();
        // The code shows that any thread may make it, though the reader's ring was the witness.
        if (other_.sign != Sign::kNone && access.thread == read_.access.thread)
          access.thread = kUnknownThread;
      } else if (each->op == Op::kRead || each == &read_.access ||
                 suspect_.pattern == Pattern::kUnguardedElsewhere) {
        if (leads_to_failure()) access.distance = is_cause() ? 0 : std::max(read_.distance, 2U);
      }
    }
    // The test and the wait are the two halves of what should have been one critical section.
    if (is_lost_wake_up()) all.push_back({.op = Op::kWait, .thread = read_.access.thread});
    return all;
  }

 private:
  [[nodiscard]] bool is_cause() const { return is_direct(variable_, read_) && read_.copies == 0; }

  // Its ring has gone round, so it shows only a moment of what the thread does all the time.
  [[nodiscard]] bool is_busy(ThreadId number) const {
    const auto thread = std::ranges::find(run_.threads, number, &Thread::number);
    return thread != run_.threads.end() && thread->events_lost > 0;
  }

  [[nodiscard]] bool is_routine() const {
    return other_.sign != Sign::kNone || is_busy(other_.thread) ||
           (is_busy(read_.access.thread) && (!is_cause() || read_.choices > 0)) ||
           std::ranges::any_of(variable_.writes, [&](const InferredAccess& write) {
             // What others change under a lock does not wait for any one of its writers.
             const bool is_rival = is_busy(read_.access.thread) && is_locked() &&
                                   write.holds_guard && write.site != other_.site &&
                                   write.op == Op::kWrite && write.match <= Match::kBlock &&
                                   write.certainty != Certainty::kNotYet &&
                                   !write.fills_fresh_block;
             return is_rival || (write.site == other_.site && write.times >= kRoutine);
           });
  }

  // A pointer in the dump's memory still leads to the same object if there is only one.
  [[nodiscard]] bool is_same_object() const {
    const bool is_alone =
        variable_.target.kind != format::TargetKind::kNone && !variable_.one_of_many;
    return std::max(other_.match, read_.access.match) <=
           (is_alone ? Match::kAddressNow : Match::kAddress);
  }

  // Busy threads pass the same few blocks around, and their timestamps are too coarse to tell one
  // life of a block from the next.
  [[nodiscard]] bool may_be_in_other_life() const {
    if (!variable_.address || other_.certainty == Certainty::kNotYet) return false;
    const uint64_t begin = std::min(other_.time.begin, suspect_.accesses[0]->time.begin);
    // Memory that has gone bad under its reader shows by itself that the block has changed hands.
    // But a reader that was tearing the block down too is only the second victim of another fault.
    const bool is_plainly_stale =
        suspect_.pattern == Pattern::kEarlyFree && is_memory_damage(run_, failure_) &&
        !failure_.is_inside_free && other_.site != read_.access.site &&
        catalog_.site(other_.site).function != catalog_.site(read_.access.site).function &&
        !(is_null_dereference(run_) && read_.access.holds_guard);
    // The call that allocated it again may be among those that a ring has lost.
    if (other_.op == Op::kFree && !is_plainly_stale && !other_.is_reused &&
        begin < run_.calls_whole_since)
      return true;
    return other_.frees_own_block || std::ranges::any_of(run_.events, [&](const Event& event) {
             const Object& block = run_.objects[event.object];
             const bool is_readers = event.thread == read_.access.thread;
             const bool begins_life =
                 event.op == Op::kAllocate && (is_readers || !is_plainly_stale);
             const bool ends_life = event.op == Op::kFree && (is_readers || other_.op != Op::kFree);
             return (begins_life || ends_life) && block.kind == ObjectKind::kBlock &&
                    block.overlaps(*variable_.address, 1) && event.time.end >= begin;
           });
  }

  // The dump or the reader has the value that it stores, or the value has changed since the read.
  [[nodiscard]] bool is_shown_by_values() const {
    const auto& seen = read_.access.value;
    const auto& now = variable_.value_at_dump;
    if (suspect_.is_write_before_read()) return other_.value && other_.value == (seen ? seen : now);
    return seen && now && seen != now;
  }

  // The reader has found nothing in a field of a block. The thread that allocated the block still
  // has it in hand, and is on its way to set that field for the first time.
  [[nodiscard]] bool is_unfinished_object() const {
    return suspect_.pattern == Pattern::kLateWrite && other_.certainty == Certainty::kNotYet &&
           other_.is_by_allocator && other_.obstacle == Obstacle::kNone && is_cause() &&
           std::max(other_.match, read_.access.match) == Match::kAddress &&
           read_.access.value == 0 &&
           std::ranges::none_of(variable_.writes, [&](const InferredAccess& write) {
             return write.site == other_.site && write.match == Match::kAddress &&
                    write.certainty == Certainty::kRan;
           });
  }

  [[nodiscard]] Basis basis() const {
    if (suspect_.pattern == Pattern::kChangedValue) return Basis::kDeduced;
    // Each call between the routine that lacks the lock and the access need not have been made.
    constexpr size_t kDeepestHelper = 3;
    if (suspect_.in_code != nullptr && other_.certainty != Certainty::kRan &&
        other_.helpers > kDeepestHelper)
      return Basis::kPossible;
    if (other_.sign != Sign::kNone) {
      // One path that lacks the lock is evidence of its own, unless the rings speak against it. It
      // is not where the failure needs no race, or where anything may have damaged the heap.
      constexpr size_t kMostOddPaths = 3;
      const auto& discipline = variable_.discipline;
      const bool is_one_of_many = !other_.holds_guard && discipline &&
                                  discipline->total - discipline->guarded > kMostOddPaths;
      const bool is_deviant = other_.sign == Sign::kSilent && !is_one_of_many &&
                              !is_expected_null(run_) && !failure_.is_inside_free;
      return other_.sign == Sign::kSeen || is_deviant ? Basis::kDeduced : Basis::kPossible;
    }
    // A busy thread is always a few calls short of everything.
    if (other_.certainty == Certainty::kNotYet)
      return other_.calls_ahead == 0 || !is_busy(other_.thread) || is_unfinished_object()
                 ? Basis::kDeduced
                 : Basis::kPossible;
    const bool is_attested = other_.certainty == Certainty::kRan || suspect_.is_deviation() ||
                             is_shown_by_values() || is_same_object() || !is_routine();
    return is_attested ? Basis::kDeduced : Basis::kPossible;
  }

  // A field's type says little about the object where there are many, unless it breaks a rule that
  // holds for all of them.
  [[nodiscard]] bool may_be_elsewhere() const {
    if (suspect_.is_deviation()) return false;
    // The variable has its address from some other read.
    if (read_.access.match >= Match::kField && variable_.address && variable_.one_of_many)
      return true;
    // Each object may have a lock of its own, or a stripe of many.
    const bool has_own_lock = other_.holds_guard && read_.access.holds_guard &&
                              !other_.locks.empty() && other_.locks[0].address != 0 &&
                              common_lock(other_, read_.access) == nullptr;
    const bool is_nameless = variable_.target.kind == format::TargetKind::kNone &&
                             other_.op != Op::kFree &&
                             catalog_.location_name(variable_.location).starts_with('<');
    if (is_busy(other_.thread) && is_nameless) return true;
    const bool is_free_under_load = other_.op == Op::kFree && run_.calls_whole_since != 0;
    if ((is_busy(other_.thread) || is_free_under_load) && may_be_in_other_life()) return true;
    if (has_own_lock || is_busy(other_.thread)) return !is_same_object();
    if (is_busy(read_.access.thread) && other_.match >= Match::kField) return true;
    return other_.match == Match::kOtherObject ||
           (other_.match >= Match::kBlock &&
            (is_routine() || suspect_.pattern == Pattern::kOverwritten));
  }

  [[nodiscard]] bool does_deviation_lead_to_failure() const {
    if (is_fatal_count(run_, failure_, variable_, read_)) return true;
    // That a read has fed a store is one guess. Which object it read must not be a second.
    if (read_.copies > 0 && read_.access.match >= Match::kField && !read_.decides_free)
      return false;
    if (read_.copies > 1 || (read_.copies == 1 && read_.pointers > 1 && !variable_.is_container))
      return false;
    // A lookup that finds nothing is an everyday result, unless its own data were damaged.
    if (is_expected_null(run_) &&
        (read_.copies > 0 || (read_.pointers > 0 && !variable_.is_container)))
      return false;
    // Whether a lookup finds anything is decided by much that has no part in the race.
    if (read_.choices > 1 && !variable_.is_container && !is_memory_damage(run_, failure_))
      return false;
    // A condition around a fault, such as a setting, only chooses the way there. But that of an
    // assertion may have two parts, a wait has a loop, and so has a search in a container.
    const bool is_fault =
        run_.process.cause == format::Cause::kSignal && run_.process.signal_code > 0;
    const bool is_in_condition = !is_fault && read_.distance <= 1 + read_.copies * kThroughStore;
    if (read_.guards > (variable_.is_container || run_.has_hung() || is_in_condition ? 1 : 0))
      return false;
    // Behind a pointer that has gone bad, everything has.
    return is_memory_damage(run_, failure_) || variable_.is_container || read_.pointers <= 1;
  }

  [[nodiscard]] bool is_last_test() const {
    return std::ranges::none_of(run_.inference.variables, [&](const FeedingVariable& variable) {
      return std::ranges::any_of(variable.reads, [&](const FeedingRead& other) {
        return other.access.thread == read_.access.thread &&
               other.access.step > read_.access.step && other.access.certainty == Certainty::kRan &&
               other.copies == 0;
      });
    });
  }

  // The rings of a hang have stood still, so they show the very signal that came between the test
  // and the wait. No signal can come there if the test and the wait are in one critical section.
  [[nodiscard]] bool is_lost_wake_up() const {
    return run_.has_hung() && suspect_.pattern == Pattern::kStaleValue && read_.copies == 0 &&
           read_.pointers == 0 &&
           (other_.certainty == Certainty::kRan ||
            (other_.value && other_.value == variable_.value_at_dump)) &&
           is_last_test() && std::ranges::none_of(read_.access.locks, &HeldLock::ends_in_wait) &&
           missed_signal(run_, read_.access, other_) != nullptr;
  }

  [[nodiscard]] bool leads_to_failure() const {
    constexpr unsigned kFarthestFromWait = 5;
    if (run_.has_hung() && read_.distance > kFarthestFromWait) return false;
    if (suspect_.is_deviation()) return does_deviation_lead_to_failure();
    if (is_lost_wake_up() || is_unfinished_object()) return true;
    if (suspect_.score < kLeastScore) return false;
    // A busy thread has made thousands of calls since a read that lies before all of its ring.
    if (is_busy(read_.access.thread) && read_.access.step == 0) return false;
    // A setting or a clock has its part in every lookup that finds nothing.
    if (is_expected_null(run_) && read_.guards > 0 && read_.choices > 0) return false;
    constexpr int kLongestRoute = 2;
    if (!is_routine())
      return read_.pointers + read_.guards + read_.copies + read_.choices <= kLongestRoute;
    // Idle workers go round their loops in every order, and none of those makes a hang.
    const bool is_lost_update = suspect_.pattern == Pattern::kLostUpdate && !is_locked() &&
                                !read_.access.holds_guard &&
                                read_.access.certainty == Certainty::kRan;
    if (run_.has_hung() && !is_lost_update) return false;
    // A write that happens all the time explains one failure only if it has fallen just there.
    if (suspect_.pattern == Pattern::kEarlyFree) {
      // Every block is freed soon after its last use, so the opposite order needs some proof.
      return read_.copies == 0 && read_.guards == 0 &&
             (is_memory_damage(run_, failure_) || precedes(other_, read_.access));
    }
    const auto first = std::ranges::find(variable_.reads, suspect_.accesses[0],
                                         [](const FeedingRead& read) { return &read.access; });
    const bool is_check = suspect_.pattern == Pattern::kCheckUndone &&
                          first != variable_.reads.end() && !first->access.is_update &&
                          first->copies == 0 && read_.copies == 0;
    if (is_check) {
      return read_.pointers == 0 &&
             read_.guards <= (read_.access.certainty == Certainty::kRan ? 1 : 0);
    }
    // A mark that is set and cleared with no lock is meant to be seen by its own thread alone.
    if (suspect_.pattern == Pattern::kPassingState && is_cause() && other_.locks.empty() &&
        read_.access.locks.empty())
      return true;
    if (!is_direct(variable_, read_) || (read_.choices > 0 && !variable_.is_container))
      return false;
    if (suspect_.pattern == Pattern::kLostUpdate && !(read_.access.is_update && is_locked()))
      return true;
    if (is_locked() || read_.copies > 0) return false;
    // Every read comes before some write. It has missed one only if it has found nothing there.
    if (suspect_.pattern == Pattern::kLateWrite)
      return read_.access.value.value_or(variable_.value_at_dump.value_or(1)) == 0 &&
             !variable_.is_container;
    return variable_.is_container || !is_expected_null(run_);
  }

  [[nodiscard]] bool is_locked() const {
    return common_lock(other_, read_.access) != nullptr ||
           (other_.holds_guard && read_.access.holds_guard &&
            other_.certainty == Certainty::kNotYet);
  }

  const Catalog& catalog_;
  const AnalyzedRun& run_;
  const Failure& failure_;
  const Suspect& suspect_;
  const FeedingVariable& variable_;
  const FeedingRead& read_;
  const InferredAccess& other_;
};

}  // namespace

std::vector<Access> accesses_of(const Catalog& catalog, const AnalyzedRun& run,
                                const Failure& failure, const Suspect& suspect) {
  return Testimony(catalog, run, failure, suspect).accesses();
}

}  // namespace ptmon::localizer::first_failure
