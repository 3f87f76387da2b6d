#include "localizer/methods/first_failure/judging.h"

#include <algorithm>
#include <bit>

#include "localizer/methods/first_failure/matching.h"

namespace ptmon::localizer::first_failure {
namespace {

// A pattern starts with more points the less likely it is to match by chance. Any two accesses come
// in some order, but three rarely interleave by chance, and an access that lacks its lock is a
// fault in itself.
int points_of(Pattern pattern) {
  switch (pattern) {
    case Pattern::kChangedValue: return 80;
    case Pattern::kUnguardedRead:
    case Pattern::kUnguardedElsewhere: return 85;
    case Pattern::kUseAfterUnlock: return 62;
    case Pattern::kSplitSection: return 50;
    case Pattern::kUseAfterFree: return 55;
    case Pattern::kCheckUndone: return 45;
    case Pattern::kLostUpdate:
    case Pattern::kOwnWriteUndone:
    case Pattern::kDirtyRead: return 38;
    case Pattern::kLateWrite:
    case Pattern::kOverwritten: return 26;
    case Pattern::kStaleValue: return 22;
    default: return 30;
  }
}

class Scorer {
 public:
  Scorer(const AccessOrder& order, Candidate& candidate)
      : order_(order),
        candidate_(candidate),
        variable_(*candidate.variable),
        read_(candidate.read->access),
        write_(*candidate.write) {}

  void score(HealthyRuns healthy) {
    candidate_.deduction.read = access_of(read_, variable_.location);
    candidate_.deduction.write = access_of(write_, variable_.location);
    candidate_.deduction.score = points_of(candidate_.pattern);
    score_route();
    if (candidate_.is_deviation()) return score_deviation();
    score_match();
    score_certainty();
    score_values();
    score_order();
    score_locks();
    if (candidate_.pattern == Pattern::kLateWrite) score_what_was_read();
    score_healthy_runs(healthy);
  }

 private:
  void add(int points, Clue clue, uint64_t amount = 0, SiteId site = kNoSite,
           Origin origin = Origin()) {
    candidate_.deduction.score += points;
    candidate_.deduction.reasons.push_back({clue, amount, site, points, origin});
  }

  void score_route() {
    const InferredRead& read = *candidate_.read;
    // Following the pointers inside a std::map brings a read no further from the program's own
    // code.
    const unsigned inside = variable_.is_container ? read.pointers * 2U : 0;
    const int points = -2 * static_cast<int>(read.distance - std::min(read.distance, inside)) -
                       6 * std::min<int>(read.guards, 3);
    // A read that decided on a free loses no points for its distance. It should outrank the later
    // use of the freed block, which is only its result.
    if (read.decides_free && candidate_.pattern == Pattern::kUnguardedRead)
      return add(0, Clue::kReadDecidedFree);
    if (read.copies > 0)
      return add(points - (candidate_.pattern == Pattern::kStaleValue ? 10 : 0),
                 Clue::kReadWasCopied);
    if (read.guards > 0) return add(points, Clue::kReadDecidedBranch);
    add(points, is_direct(variable_, read) ? Clue::kReadGaveValue : Clue::kReadGavePointer);
  }

  void score_deviation() {
    if (const int choices = candidate_.read->choices; choices > 0)
      add(-4 * std::min(choices, 3), Clue::kReadChoseValue);
    const InferredAccess& unguarded =
        candidate_.pattern == Pattern::kUnguardedRead ? read_ : write_;
    if (candidate_.pattern == Pattern::kChangedValue) {
      add(0, Clue::kNullAfterCheck);
    } else if (candidate_.pattern == Pattern::kSplitSection) {
      add(0, Clue::kLockReleasedBetween);
    } else if (candidate_.pattern == Pattern::kUseAfterUnlock) {
      add(0, Clue::kNoReferenceTaken);
      if (write_.op != Op::kFree) return add(0, Clue::kSectionFrees);
      if (write_.match <= AliasMatch::kAddressNow) return add(16, Clue::kFreeOfBlock);
      return add(0, Clue::kFreeOfType);
    } else if (write_.op == Op::kFree) {
      return add(10, write_.match <= AliasMatch::kAddressNow ? Clue::kDamageAndFreeOfBlock
                                                             : Clue::kDamageAndFreeOfType);
    } else if (unguarded.op == Op::kRead && &unguarded != &read_) {
      add(-12, Clue::kOnlyReads);
    }
    if (write_.is_placed) {
      add(8, write_.certainty == Certainty::kRan ? Clue::kPathLeadsThrough : Clue::kPathLeadsPast);
    } else if (write_.run_evidence == RunEvidence::kSeen) {
      add(8, Clue::kWaySeen);
    } else if (write_.run_evidence == RunEvidence::kSilent) {
      add(0, Clue::kWayLeavesNoRecord);
    } else {
      add(-8, Clue::kWayUnseen);
    }
  }

  void score_match() {
    switch (write_.match) {
      case AliasMatch::kAddress:
        return add(10, write_.op == Op::kFree ? Clue::kSameBlock : Clue::kSameAddress);
      case AliasMatch::kAddressNow: return add(7, Clue::kSameAddressInDump);
      case AliasMatch::kBlock: return add(0, Clue::kUnknownIndex);
      case AliasMatch::kField: return add(write_.op == Op::kFree ? -40 : -6, Clue::kSameField);
      default: add(-22, Clue::kPerhapsOtherObject);
    }
  }

  void score_certainty() {
    if (write_.certainty == Certainty::kRan) {
      add(8, Clue::kMustHaveRun);
    } else if (write_.certainty == Certainty::kMayHaveRun) {
      add(-6, Clue::kMayHaveRun);
    } else if (write_.is_thread_uncreated) {
      add(-4, Clue::kThreadUnborn);
    } else if (write_.blocker == Blocker::kWait) {
      add(-14, Clue::kWriterAsleep);
    } else {
      add(6 - std::min(static_cast<int>(write_.calls_ahead), 12), Clue::kCallsShort,
          write_.calls_ahead);
    }
    // If the read is the direct cause, its rival counts as routine only if it was called from the
    // same place before. Otherwise any earlier run of that line makes it so.
    const bool is_cause = is_direct(variable_, *candidate_.read) && candidate_.read->copies == 0;
    if (!is_cause && read_.times >= kRoutine) add(-12, Clue::kRoutineRead, read_.times);
    uint32_t times = 0;
    for (const InferredAccess& other : variable_.writes) {
      if (other.thread == write_.thread &&
          (is_cause ? other.context == write_.context : other.site == write_.site))
        times = std::max(times, other.times);
    }
    if (times < kRoutine) return;
    // A write that has run many times before cannot be the one that the read was waiting for.
    const bool is_harmless = write_.is_update || common_lock(write_, read_) != nullptr;
    add(candidate_.pattern == Pattern::kLateWrite ? -35
        : is_harmless                             ? -26
                                                  : -14,
        Clue::kRoutineWrite, times);
  }

  void score_values() {
    if (write_.is_reused) add(-20, Clue::kMemoryReused);
    if (write_.op == Op::kFree || write_.certainty == Certainty::kNotYet) return;
    const int proof = write_.certainty == Certainty::kRan ? 6 : 16;
    const auto seen = read_.value ? read_.value : variable_.value_at_dump;
    if (candidate_.pattern == Pattern::kOverwritten) {
      if (const auto& last = candidate_.accesses[1]->value; last && last == seen)
        add(6, Clue::kSecondValueRemains, *last);
    } else if (candidate_.is_write_before_read()) {
      if (write_.value && write_.value == seen)
        return add(proof, read_.value ? Clue::kStoresValueRead : Clue::kStoresValueInDump, *seen);
      if (write_.is_update && candidate_.pattern == Pattern::kEarlyWrite)
        add(-8, Clue::kOnlyAdjusts);
    } else if (read_.value && variable_.value_at_dump && read_.value != variable_.value_at_dump) {
      add(proof, Clue::kChangedSinceRead, *variable_.value_at_dump);
    } else if (write_.value && write_.value == variable_.value_at_dump && precedes(read_, write_)) {
      add(proof / 2, Clue::kStoresValueInDump, *write_.value);
    }
  }

  void score_order() {
    const auto& all = candidate_.accesses;
    const bool is_certain =
        std::adjacent_find(all.begin(), all.end(), [](const auto* a, const auto* b) {
          return !precedes(*a, *b);
        }) == all.end();
    if (!is_certain) return add(-3, Clue::kOrderAllowed);
    // Among several writes, this favours the one that is nearest in time to the read.
    const uint64_t gap =
        write_.time.end < read_.time.begin ? read_.time.begin - write_.time.end : 0;
    add(4 - static_cast<int>(std::bit_width(gap / 32'000'000)), Clue::kOrderProved);
  }

  void score_locks() {
    if (write_.op == Op::kFree || write_.calls_ahead > 0) return;
    if (common_lock(read_, write_) == nullptr) {
      // Both hold the field's guard, but of two objects, as with `a->lock` and `b->lock`.
      if (read_.holds_guard && write_.holds_guard) return;
      add(4, Clue::kNoCommonLock);
    } else {
      add(candidate_.accesses.size() > 2 || !variable_.is_container ? 0 : -14, Clue::kCommonLock);
    }
    if (candidate_.pattern == Pattern::kEarlyWrite &&
        order_.hand_over(write_, read_) == HandOver::kByLock)
      add(-12, Clue::kLockHandedOver);
  }

  // A write is missed only if the read saw a value that nobody had chosen for it.
  void score_what_was_read() {
    const InferredAccess* last = nullptr;
    for (const InferredAccess& other : variable_.writes) {
      if (other.op == Op::kWrite && other.certainty == Certainty::kRan &&
          other.match <= AliasMatch::kBlock && precedes(other, read_) &&
          (last == nullptr || precedes(*last, other)))
        last = &other;
    }
    if (last == nullptr || last->fills_fresh_block ||
        order_.is_forced(*last, write_.thread == last->thread ? read_ : write_))
      return;
    if (last->thread == read_.thread) {
      add(last->step == read_.step ? -40 : -16, Clue::kSetByReader, 0, last->site);
    } else if (order_.hand_over(*last, read_) != HandOver::kNone) {
      add(-30, Clue::kHandedToReader, 0, last->site);
    }
  }

  void score_healthy_runs(HealthyRuns healthy) {
    if (healthy.empty() || write_.call_pair.after == kNoSite) return;
    size_t alike = 0;
    size_t unlike = 0;
    for (const auto& run : healthy) {
      const auto write = run->inference.call_pairs.find(write_.call_pair);
      const auto read = run->inference.call_pairs.find({read_.call_pair.after});
      if (read == run->inference.call_pairs.end()) continue;
      const bool writes_first =
          write != run->inference.call_pairs.end() && write->second.begin < read->second.end;
      const bool reads_first =
          write == run->inference.call_pairs.end() || read->second.begin < write->second.begin;
      ++((candidate_.is_write_before_read() ? writes_first : reads_first) ? alike : unlike);
    }
    if (alike == 0 && unlike > 0) add(10, Clue::kNotInHealthyRuns, unlike);
    // Recorded calls are too coarse to show that a healthy run had an interleaving of three.
    if (alike > 0 && candidate_.accesses.size() == 2) add(-10, Clue::kInHealthyRuns, alike);
  }

  const AccessOrder& order_;
  Candidate& candidate_;
  const SliceVariable& variable_;
  const InferredAccess& read_;
  const InferredAccess& write_;
};

}  // namespace

void score(const AccessOrder& order, HealthyRuns healthy, Candidate& candidate) {
  Scorer(order, candidate).score(healthy);
}

}  // namespace ptmon::localizer::first_failure
