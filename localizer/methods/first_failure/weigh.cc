#include "localizer/methods/first_failure/weigh.h"

#include <fmt/core.h>

#include <algorithm>
#include <bit>

#include "localizer/methods/first_failure/patterns.h"

namespace ptmon::localizer::first_failure {
namespace {

// An interleaving of three accesses is rarely chance, and a freed block never is.
int points_of(Pattern pattern) {
  switch (pattern) {
    case Pattern::kChangedValue: return 80;
    case Pattern::kUnguardedRead:
    case Pattern::kUnguardedElsewhere: return 85;
    case Pattern::kUseAfterUnlock: return 62;
    case Pattern::kSplitSection: return 50;
    case Pattern::kEarlyFree: return 55;
    case Pattern::kCheckUndone: return 45;
    case Pattern::kLostUpdate:
    case Pattern::kOwnWriteUndone:
    case Pattern::kPassingState: return 38;
    case Pattern::kLateWrite:
    case Pattern::kOverwritten: return 26;
    case Pattern::kStaleValue: return 22;
    default: return 30;
  }
}

class Scales {
 public:
  Scales(const Catalog& catalog, const AccessOrder& order, Suspect& suspect)
      : catalog_(catalog),
        order_(order),
        suspect_(suspect),
        variable_(*suspect.variable),
        read_(suspect.read->access),
        write_(*suspect.write),
        the_write_(mention(catalog, write_.op, write_.site)) {}

  void weigh(HealthyRuns healthy) {
    suspect_.score = points_of(suspect_.pattern);
    weigh_route();
    if (suspect_.is_deviation()) return weigh_deviation();
    weigh_match();
    weigh_certainty();
    weigh_values();
    weigh_order();
    weigh_locks();
    if (suspect_.pattern == Pattern::kLateWrite) weigh_what_was_read();
    weigh_healthy_runs(healthy);
  }

 private:
  template <typename... Arguments>
  void add(int points, fmt::format_string<Arguments...> reason, Arguments&&... arguments) {
    suspect_.score += points;
    suspect_.reasons.push_back(
        as_sentence(fmt::format(reason, std::forward<Arguments>(arguments)...)));
  }

  void weigh_route() {
    const FeedingRead& read = *suspect_.read;
    // The pointers inside a container are no steps of the program's.
    const unsigned inside = variable_.is_container ? read.pointers * 2U : 0;
    const int points = -2 * static_cast<int>(read.distance - std::min(read.distance, inside)) -
                       6 * std::min<int>(read.guards, 3);
    const std::string the_read = mention(catalog_, Op::kRead, read_.site);
    // It then comes before the use of that block, which is only its result.
    if (read.decides_free && suspect_.pattern == Pattern::kUnguardedRead)
      return add(0, "{} decided on the free of a block that the failing thread then used",
                 the_read);
    if (read.copies > 0)
      return add(points - (suspect_.pattern == Pattern::kStaleValue ? 10 : 0),
                 "{} fed a later store, and that fed the failure", the_read);
    if (read.guards > 0) return add(points, "{} decided that the failing code ran", the_read);
    add(points, "{} gave the failure its {}", the_read,
        is_direct(variable_, read) ? "value" : "pointer");
  }

  void weigh_deviation() {
    suspect_.score -= 4 * std::min<int>(suspect_.read->choices, 3);
    const InferredAccess& odd = suspect_.pattern == Pattern::kUnguardedRead ? read_ : write_;
    if (suspect_.pattern == Pattern::kChangedValue) {
      add(0, "the pointer was set at the check and null at the use, and {} stores a null",
          the_write_);
    } else if (suspect_.pattern == Pattern::kSplitSection) {
      add(0, "the lock was released between the two reads, and {} takes it", the_write_);
    } else if (suspect_.pattern == Pattern::kUseAfterUnlock) {
      add(0, "the thread took no reference before it unlocked");
      if (write_.op != Op::kFree)
        return add(0, "the critical section of {} frees a block", the_write_);
      if (write_.match <= Match::kAddressNow)
        return add(16, "{} is of that very block", the_write_);
      return add(0,
                 "{} is where such blocks are freed; the free of this one is no longer on record",
                 the_write_);
    } else if (write_.op == Op::kFree) {
      return add(
          10, "the memory had gone bad, and {} is {}", the_write_,
          write_.match <= Match::kAddressNow ? "of that very block" : "of blocks of its type");
    } else if (odd.op == Op::kRead && &odd != &read_) {
      suspect_.score -= 12;
    }
    if (write_.is_placed) {
      add(8, "thread {}'s recorded calls lead {} {}", write_.thread,
          write_.certainty == Certainty::kRan ? "through" : "past", the_write_);
    } else if (write_.sign == Sign::kSeen) {
      add(8, "a recorded call or a stack shows {} on the way to {}", thread_in_words(write_.thread),
          the_write_);
    } else if (write_.sign == Sign::kSilent) {
      add(0, "no ring saw {}, but the threads were running code that leads there without a record",
          the_write_);
    } else {
      add(-8, "the way to {} makes a recorded call, which no ring has any more", the_write_);
    }
  }

  void weigh_match() {
    switch (write_.match) {
      case Match::kAddress:
        return add(10, "{} is to the same {}", the_write_,
                   write_.op == Op::kFree ? "block" : "address");
      case Match::kAddressNow:
        return add(7, "{} is to the same address, by the pointers in the dump", the_write_);
      case Match::kBlock:
        return add(0, "{} is to the same block or array, at an unknown index", the_write_);
      case Match::kField:
        return add(write_.op == Op::kFree ? -40 : -6,
                   "{} is to the same type and field; its object is unknown", the_write_);
      default:
        add(-22, "{} is to the same type and field, but perhaps of another object", the_write_);
    }
  }

  void weigh_certainty() {
    if (write_.certainty == Certainty::kRan) {
      add(8, "it must have run: every way between thread {}'s recorded calls passes it",
          write_.thread);
    } else if (write_.certainty == Certainty::kMayHaveRun) {
      add(-6, "it may have run: thread {}'s recorded calls allow a way around it", write_.thread);
    } else if (write_.is_thread_unborn) {
      add(-4, "it had not run: its thread was about to be created");
    } else if (write_.obstacle == Obstacle::kWait) {
      add(-14, "it had not run, and thread {} would first have had to be woken", write_.thread);
    } else {
      add(6 - std::min(static_cast<int>(write_.calls_ahead), 12),
          "it had not run: thread {} was {} short of it", write_.thread,
          counted(write_.calls_ahead, "recorded call"));
    }
    // What only led up to the failure is judged by the line, wherever that was called from.
    const bool is_cause = is_direct(variable_, *suspect_.read) && suspect_.read->copies == 0;
    if (!is_cause && read_.times >= kRoutine)
      add(-12, "that read is routine: it may have run {} times", read_.times);
    uint32_t times = 0;
    for (const InferredAccess& other : variable_.writes) {
      if (other.thread == write_.thread &&
          (is_cause ? other.context == write_.context : other.site == write_.site))
        times = std::max(times, other.times);
    }
    if (times < kRoutine) return;
    // If it were what the read was missing, it would have helped before.
    const bool is_harmless = write_.is_update || common_lock(write_, read_) != nullptr;
    add(suspect_.pattern == Pattern::kLateWrite ? -35
        : is_harmless                           ? -26
                                                : -14,
        "that write is routine: it may have run {} times before", times);
  }

  void weigh_values() {
    if (write_.is_reused)
      add(-20, "the memory has been allocated again, but the reader's pointer is older");
    if (write_.op == Op::kFree || write_.certainty == Certainty::kNotYet) return;
    const int proof = write_.certainty == Certainty::kRan ? 6 : 16;
    const auto seen = read_.value ? read_.value : variable_.value_at_dump;
    if (suspect_.pattern == Pattern::kOverwritten) {
      if (const auto& last = suspect_.accesses[1]->value; last && last == seen)
        add(6, "the variable holds {:#x}, as the second write left it", *last);
    } else if (suspect_.is_write_before_read()) {
      if (write_.value && write_.value == seen)
        return add(proof, "it stores {:#x}, which is what {}", *seen,
                   read_.value ? "was read" : "the dump holds");
      if (write_.is_update && suspect_.pattern == Pattern::kEarlyWrite)
        add(-8, "it only adjusts the value");
    } else if (read_.value && variable_.value_at_dump && read_.value != variable_.value_at_dump) {
      add(proof, "the read saw {:#x}, but the dump holds {:#x}", *read_.value,
          *variable_.value_at_dump);
    } else if (write_.value && write_.value == variable_.value_at_dump && precedes(read_, write_)) {
      add(proof / 2, "it stores {:#x}, which is what the dump holds", *write_.value);
    }
  }

  void weigh_order() {
    const auto& all = suspect_.accesses;
    const bool is_certain =
        std::adjacent_find(all.begin(), all.end(), [](const auto* a, const auto* b) {
          return !precedes(*a, *b);
        }) == all.end();
    if (!is_certain) return add(-3, "the recorded times allow this order, but do not prove it");
    // Of several writes, the one nearest in time.
    const uint64_t gap =
        write_.time.end < read_.time.begin ? read_.time.begin - write_.time.end : 0;
    add(4 - static_cast<int>(std::bit_width(gap / 32'000'000)),
        "the recorded calls and their times give this order");
  }

  void weigh_locks() {
    if (write_.op == Op::kFree || write_.calls_ahead > 0) return;
    if (common_lock(read_, write_) == nullptr) {
      // Each object may have a lock of its own.
      if (read_.holds_guard && write_.holds_guard) return;
      add(4, "no common lock was held");
    } else {
      add(suspect_.accesses.size() > 2 || !variable_.is_container ? 0 : -14,
          "both held the same lock, which does not fix their order");
    }
    if (suspect_.pattern == Pattern::kEarlyWrite &&
        order_.hand_over(write_, read_) == HandOver::kByLock)
      add(-12, "another lock passed from the writer to the reader in between, perhaps on purpose");
  }

  // A write is missed only if the read saw a value that nobody had chosen for it.
  void weigh_what_was_read() {
    const InferredAccess* last = nullptr;
    for (const InferredAccess& other : variable_.writes) {
      if (other.op == Op::kWrite && other.certainty == Certainty::kRan &&
          other.match <= Match::kBlock && precedes(other, read_) &&
          (last == nullptr || precedes(*last, other)))
        last = &other;
    }
    if (last == nullptr || last->fills_fresh_block ||
        order_.is_forced(*last, write_.thread == last->thread ? read_ : write_))
      return;
    if (last->thread == read_.thread) {
      add(last->step == read_.step ? -40 : -16, "the reader had set the variable itself, at {}",
          catalog_.position(last->site));
    } else if (order_.hand_over(*last, read_) != HandOver::kNone) {
      add(-30, "the reader had been handed the value that {} stored",
          mention(catalog_, last->op, last->site));
    }
  }

  void weigh_healthy_runs(HealthyRuns healthy) {
    if (healthy.empty() || write_.landmark.after == kNoSite) return;
    size_t alike = 0;
    size_t unlike = 0;
    for (const auto& run : healthy) {
      const auto write = run->inference.landmarks.find(write_.landmark);
      const auto read = run->inference.landmarks.find({read_.landmark.after});
      if (read == run->inference.landmarks.end()) continue;
      const bool writes_first =
          write != run->inference.landmarks.end() && write->second.begin < read->second.end;
      const bool reads_first =
          write == run->inference.landmarks.end() || read->second.begin < write->second.begin;
      ++((suspect_.is_write_before_read() ? writes_first : reads_first) ? alike : unlike);
    }
    if (alike == 0 && unlike > 0)
      add(10, "by their recorded calls, none of {} had this order", counted(unlike, "healthy run"));
    // Only the order of two accesses can be told so coarsely.
    if (alike > 0 && suspect_.accesses.size() == 2)
      add(-10, "by their recorded calls, {} had this order too", counted(alike, "healthy run"));
  }

  const Catalog& catalog_;
  const AccessOrder& order_;
  Suspect& suspect_;
  const FeedingVariable& variable_;
  const InferredAccess& read_;
  const InferredAccess& write_;
  std::string the_write_;
};

}  // namespace

void weigh(const Catalog& catalog, const AccessOrder& order, HealthyRuns healthy,
           Suspect& suspect) {
  Scales(catalog, order, suspect).weigh(healthy);
}

}  // namespace ptmon::localizer::first_failure
