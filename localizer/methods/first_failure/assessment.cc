
#include <algorithm>

#include "localizer/inference/paths/slice_starts.h"
#include "localizer/methods/first_failure/judging.h"
#include "localizer/methods/first_failure/matching.h"
#include "localizer/methods/first_failure/symptoms.h"

namespace ptmon::localizer::first_failure {
namespace {

using inference::kThroughStore;

class Assessment {
 public:
  Assessment(const Catalog& catalog, const AnalyzedRun& run, const Candidate& candidate)
      : catalog_(catalog),
        run_(run),
        candidate_(candidate),
        variable_(*candidate.variable),
        read_(*candidate.read),
        other_(*candidate.write) {}

  [[nodiscard]] Judgements judge() const {
    return {leads_to_failure(), basis(), may_be_elsewhere()};
  }

  [[nodiscard]] std::vector<Access> accesses(const Judgements& judged) const {
    std::vector<Access> all;
    for (const InferredAccess* each : candidate_.accesses) {
      Access& access = all.emplace_back(access_of(*each, candidate_.location_of(all.size())));
      if (each == &other_) {
        access.basis = judged.basis.value;
        access.may_be_elsewhere = judged.may_be_elsewhere.value;
        access.is_routine = is_routine();
        // The code shows that any thread may make this access. That it was found on the reader's
        // own path does not make it the reader's.
        if (other_.run_evidence != RunEvidence::kNone && access.thread == read_.access.thread)
          access.thread = kUnknownThread;
      } else if (each->op == Op::kRead || each == &read_.access ||
                 candidate_.pattern == Pattern::kUnguardedElsewhere) {
        if (judged.explains_failure.value)
          access.distance = is_cause() ? 0 : std::max(read_.distance, 2U);
      }
    }
    // The test and the wait are the two halves of what should have been one critical section.
    if (is_lost_wake_up()) all.push_back({.op = Op::kWait, .thread = read_.access.thread});
    return all;
  }

 private:
  [[nodiscard]] bool is_cause() const { return is_direct(variable_, read_) && read_.copies == 0; }

  // A thread is busy if its ring has wrapped around. The dump then shows only the last moment of
  // what it does all the time.
  [[nodiscard]] bool is_busy(ThreadId number) const {
    const auto thread = std::ranges::find(run_.threads, number, &Thread::number);
    return thread != run_.threads.end() && thread->events_lost > 0;
  }

  [[nodiscard]] bool is_routine() const {
    return other_.run_evidence != RunEvidence::kNone || is_busy(other_.thread) ||
           (is_busy(read_.access.thread) && (!is_cause() || read_.choices > 0)) ||
           std::ranges::any_of(variable_.writes, [&](const InferredAccess& write) {
             // If threads keep changing a field under its lock, as with `push` and `pop` on a
             // queue's length, then no single one of those writes is special.
             const bool is_rival = is_busy(read_.access.thread) && is_locked() &&
                                   write.holds_guard && write.site != other_.site &&
                                   write.op == Op::kWrite && write.match <= AliasMatch::kBlock &&
                                   write.certainty != Certainty::kNotYet &&
                                   !write.fills_fresh_block;
             return is_rival || (write.site == other_.site && write.times >= kRoutine);
           });
  }

  // An address that was worked out from the dump's pointers is as good as a recorded one if there
  // is only one such object, as with a global `config->limit`.
  [[nodiscard]] bool is_same_object() const {
    const bool is_alone =
        variable_.target.kind != format::TargetKind::kNone && !variable_.one_of_many;
    return std::max(other_.match, read_.access.match) <=
           (is_alone ? AliasMatch::kAddressNow : AliasMatch::kAddress);
  }

  // Busy threads allocate and free the same few blocks again and again. Their timestamps are too
  // coarse to tell whether two accesses to one address were to the same allocation.
  [[nodiscard]] bool may_be_reallocated() const {
    if (!variable_.address || other_.certainty == Certainty::kNotYet) return false;
    const uint64_t begin = std::min(other_.time.begin, candidate_.accesses[0]->time.begin);
    // If the reader has crashed on the block's contents, that shows the stale pointer by itself. It
    // does not where the reader was destroying the block too, as when two threads are in one
    // `destroy(item)`: the fault is then in whatever gave both of them the item.
    const bool is_plainly_stale =
        candidate_.pattern == Pattern::kUseAfterFree && is_memory_damage(run_) &&
        !is_inside_free(run_) && other_.site != read_.access.site &&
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

  // Values show that the write ran if the reader or the dump has the value that it stores, or if
  // the variable has changed since the read.
  [[nodiscard]] bool is_shown_by_values() const {
    const auto& seen = read_.access.value;
    const auto& now = variable_.value_at_dump;
    if (candidate_.is_write_before_read())
      return other_.value && other_.value == (seen ? seen : now);
    return seen && now && seen != now;
  }

  // The reader has found a null in an object that was published too early, and the thread that
  // allocated it is on its way to set that field for the first time:
  //   job = calloc(...); enqueue(job); job->handler = run;
  [[nodiscard]] bool is_unfinished_object() const {
    return candidate_.pattern == Pattern::kLateWrite && other_.certainty == Certainty::kNotYet &&
           other_.is_by_allocator && other_.blocker == Blocker::kNone && is_cause() &&
           std::max(other_.match, read_.access.match) == AliasMatch::kAddress &&
           read_.access.value == 0 &&
           std::ranges::none_of(variable_.writes, [&](const InferredAccess& write) {
             return write.site == other_.site && write.match == AliasMatch::kAddress &&
                    write.certainty == Certainty::kRan;
           });
  }

  [[nodiscard]] Decided<Basis> basis() const {
    if (candidate_.pattern == Pattern::kChangedValue) return Basis::kDeduced;
    // If `close()` lacks the lock, and the access is four calls below it, then any of those calls
    // may have been skipped.
    constexpr size_t kDeepestHelper = 3;
    if (candidate_.in_code != nullptr && other_.certainty != Certainty::kRan &&
        other_.helpers > kDeepestHelper)
      return Basis::kPossible;
    if (other_.run_evidence != RunEvidence::kNone) {
      // If nine paths to a field hold its lock and one does not, that one is evidence in itself,
      // unless the rings show that it did not run. It is none if many paths lack the lock, if the
      // failure needs no race (a lookup has found nothing), or if anything at all may have damaged
      // the heap.
      constexpr size_t kMostUnguardedPaths = 3;
      const auto& discipline = variable_.discipline;
      const bool is_one_of_many = !other_.holds_guard && discipline &&
                                  discipline->total - discipline->guarded > kMostUnguardedPaths;
      const bool is_deviant = other_.run_evidence == RunEvidence::kSilent && !is_one_of_many &&
                              !is_expected_null(run_) && !is_inside_free(run_);
      return other_.run_evidence == RunEvidence::kSeen || is_deviant ? Basis::kDeduced
                                                                     : Basis::kPossible;
    }
    // A busy thread is always a few calls short of some write, so being about to make one says
    // nothing.
    if (other_.certainty == Certainty::kNotYet)
      return other_.calls_ahead == 0 || !is_busy(other_.thread) || is_unfinished_object()
                 ? Basis::kDeduced
                 : Basis::kPossible;
    const bool is_attested = other_.certainty == Certainty::kRan || candidate_.is_deviation() ||
                             is_shown_by_values() || is_same_object() || !is_routine();
    return is_attested ? Basis::kDeduced : Basis::kPossible;
  }

  // Two accesses to `session::user` may be to different sessions. That does not matter for a
  // deviation, which breaks a rule that holds for all sessions.
  [[nodiscard]] Decided<bool> may_be_elsewhere() const {
    if (candidate_.is_deviation()) return false;
    // This read is known only by its field. The variable's address comes from some other read.
    if (read_.access.match >= AliasMatch::kField && variable_.address && variable_.one_of_many)
      return true;
    // Both hold the field's guard but not the same lock, as with `a->lock` and `b->lock`, or two
    // stripes of a table.
    const bool has_own_lock = other_.holds_guard && read_.access.holds_guard &&
                              !other_.locks.empty() && other_.locks[0].address != 0 &&
                              common_lock(other_, read_.access) == nullptr;
    const bool is_nameless = variable_.target.kind == format::TargetKind::kNone &&
                             other_.op != Op::kFree &&
                             catalog_.location_name(variable_.location).starts_with('<');
    if (is_busy(other_.thread) && is_nameless) return true;
    const bool is_free_under_load = other_.op == Op::kFree && run_.calls_whole_since != 0;
    if ((is_busy(other_.thread) || is_free_under_load) && may_be_reallocated()) return true;
    if (has_own_lock || is_busy(other_.thread)) return !is_same_object();
    if (is_busy(read_.access.thread) && other_.match >= AliasMatch::kField) return true;
    return other_.match == AliasMatch::kOtherObject ||
           (other_.match >= AliasMatch::kBlock &&
            (is_routine() || candidate_.pattern == Pattern::kOverwritten));
  }

  [[nodiscard]] Decided<bool> does_deviation_lead_to_failure() const {
    if (is_fatal_count(run_, variable_, read_)) return true;
    // That the read's value was copied on to the failure is one guess. A second guess, about which
    // object was read, is too many.
    if (read_.copies > 0 && read_.access.match >= AliasMatch::kField && !read_.decides_free)
      return false;
    if (read_.copies > 1 || (read_.copies == 1 && read_.pointers > 1 && !variable_.is_container))
      return false;
    // `find(key)` returns null every day. A race explains that only if it is on the table itself.
    if (is_expected_null(run_) &&
        (read_.copies > 0 || (read_.pointers > 0 && !variable_.is_container)))
      return false;
    // The result of `find(key)` depends on many branches, such as those of a hash function, that
    // have no part in any race.
    if (read_.choices > 1 && !variable_.is_container && !is_memory_damage(run_)) return false;
    // In `if (verbose) log(item->name)`, a race on `verbose` does not explain a crash on `item`.
    // One branch is allowed where it belongs to the failure: the first half of `assert(a && b)`,
    // the loop of a wait, or the search in a container.
    const bool is_fault =
        run_.process.cause == format::Cause::kSignal && run_.process.signal_code > 0;
    const bool is_in_condition = !is_fault && read_.distance <= 1 + read_.copies * kThroughStore;
    if (read_.guards > (variable_.is_container || run_.has_hung() || is_in_condition ? 1 : 0))
      return false;
    // In `a->b->c`, a race on `a` explains a wild pointer at `c`, but hardly a wrong number there.
    return is_memory_damage(run_) || variable_.is_container || read_.pointers <= 1;
  }

  [[nodiscard]] bool is_last_test() const {
    return std::ranges::none_of(run_.inference.variables, [&](const SliceVariable& variable) {
      return std::ranges::any_of(variable.reads, [&](const InferredRead& other) {
        return other.access.thread == read_.access.thread &&
               other.access.step > read_.access.step && other.access.certainty == Certainty::kRan &&
               other.copies == 0;
      });
    });
  }

  // In a hang the rings have stopped, so they still have the signal that came between the test and
  // the wait:
  //   if (!ready) { /* ready = true; signal(&c); */ lock(&m); wait(&c, &m); }
  // No signal can come there if the test and the wait are in one critical section.
  [[nodiscard]] bool is_lost_wake_up() const {
    return run_.has_hung() && candidate_.pattern == Pattern::kStaleValue && read_.copies == 0 &&
           read_.pointers == 0 &&
           (other_.certainty == Certainty::kRan ||
            (other_.value && other_.value == variable_.value_at_dump)) &&
           is_last_test() && std::ranges::none_of(read_.access.locks, &HeldLock::ends_in_wait) &&
           missed_signal(run_, read_.access, other_) != nullptr;
  }

  [[nodiscard]] Decided<bool> leads_to_failure() const {
    constexpr unsigned kFarthestFromWait = 5;
    if (run_.has_hung() && read_.distance > kFarthestFromWait) return false;
    if (candidate_.is_deviation()) return does_deviation_lead_to_failure();
    if (is_lost_wake_up() || is_unfinished_object()) return true;
    if (candidate_.deduction.score < kLeastScore) return false;
    // The read is older than the thread's whole ring, so thousands of calls lie between it and the
    // failure.
    if (is_busy(read_.access.thread) && read_.access.step == 0) return false;
    // In `if (now > entry->expiry) return NULL;` the clock has its part in every null, race or not.
    if (is_expected_null(run_) && read_.guards > 0 && read_.choices > 0) return false;
    constexpr int kLongestRoute = 2;
    if (!is_routine())
      return read_.pointers + read_.guards + read_.copies + read_.choices <= kLongestRoute;
    // Idle workers go round their loops in every order, and none of those orders makes a hang. An
    // unlocked `pending--` that is lost does.
    const bool is_lost_update = candidate_.pattern == Pattern::kLostUpdate && !is_locked() &&
                                !read_.access.holds_guard &&
                                read_.access.certainty == Certainty::kRan;
    if (run_.has_hung() && !is_lost_update) return false;
    return is_routine_write_the_cause();
  }

  // A write that happens all the time explains a failure only if something shows that it fell into
  // just this gap.
  [[nodiscard]] Decided<bool> is_routine_write_the_cause() const {
    if (candidate_.pattern == Pattern::kUseAfterFree) {
      // Every block is freed soon after its last use, so to put the free first needs either damaged
      // memory or the recorded times.
      return read_.copies == 0 && read_.guards == 0 &&
             (is_memory_damage(run_) || precedes(other_, read_.access));
    }
    const auto first = std::ranges::find(variable_.reads, candidate_.accesses[0],
                                         [](const InferredRead& read) { return &read.access; });
    const bool is_check = candidate_.pattern == Pattern::kCheckUndone &&
                          first != variable_.reads.end() && !first->access.is_update &&
                          first->copies == 0 && read_.copies == 0;
    if (is_check) {
      return read_.pointers == 0 &&
             read_.guards <= (read_.access.certainty == Certainty::kRan ? 1 : 0);
    }
    // With `busy = true; work(); busy = false;` and no lock, no other thread is meant to see the
    // mark.
    if (candidate_.pattern == Pattern::kDirtyRead && is_cause() && other_.locks.empty() &&
        read_.access.locks.empty())
      return true;
    if (!is_direct(variable_, read_) || (read_.choices > 0 && !variable_.is_container))
      return false;
    if (candidate_.pattern == Pattern::kLostUpdate && !(read_.access.is_update && is_locked()))
      return true;
    if (is_locked() || read_.copies > 0) return false;
    // Every read comes before some later write. It has missed that write only if it found zero or
    // null.
    if (candidate_.pattern == Pattern::kLateWrite)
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
  const Candidate& candidate_;
  const SliceVariable& variable_;
  const InferredRead& read_;
  const InferredAccess& other_;
};

}  // namespace

void assess(const Catalog& catalog, const AnalyzedRun& run, Candidate& candidate) {
  const Assessment assessment(catalog, run, candidate);
  candidate.deduction.judgements = assessment.judge();
  candidate.assessed = assessment.accesses(candidate.deduction.judgements);
}

}  // namespace ptmon::localizer::first_failure
