#include "lab/predict/checks.h"

#include <algorithm>

namespace ptmon::lab {
namespace {

constexpr int kMemoryErrorRank = 0;
constexpr int kOverflowRank = 2;
constexpr int kCriticalReadRank = 1;  // and more for a milder failure site, or a farther one
constexpr int kBrokenInvariantRank = 3;
constexpr int kUnserializableRank = 4;
constexpr int kMultiVariableRank = 5;
constexpr int kRelationRank = 6;
constexpr int kReversalRank = 8;

// How far apart, in a thread's events, two accesses can be and still be meant as one operation.
constexpr size_t kRegionLength = 24;
// Uses of the variable to look through for another write.
constexpr ptrdiff_t kMostUsesSearched = 256;

bool have_same_value(const Event& write, const Event& read) {
  return write.action == Action::kWrite && write.has(Event::kHasValue) &&
         read.has(Event::kHasValue) && write.address == read.address && write.size == read.size &&
         write.size <= sizeof write.value && write.value == read.value;
}

bool stores_null(const Event& event) {
  return event.action == Action::kWrite && event.has(Event::kHasValue) && event.value == 0 &&
         event.size >= sizeof(void*);
}

// Of the eight ways for a remote access to come between two, these four match no serial order.
bool has_no_serial_order(const Event& earlier, const Event& remote, const Event& later) {
  if (!remote.writes()) return earlier.writes() && later.writes();
  return earlier.reads() || later.reads();
}

}  // namespace

std::optional<Suspicion> Checks::judge(const Pair& pair) const {
  std::optional<Suspicion> gravest;
  for (const auto& found :
       {memory_error(pair), critical_read(pair), unserializable(pair), broken_invariant(pair)}) {
    if (found && (!gravest || found->rank < gravest->rank)) gravest = found;
  }
  if (gravest || !pair.is_reversal()) return gravest;
  const Event& then = trace_[pair.then];
  if (then.action == Action::kRead && have_same_value(trace_[pair.first], then)) return {};
  return Suspicion{"reversal", kReversalRank};
}

bool Checks::can_supply(const Pair& pair) const {
  const auto [write, read, uses] = pair;
  if (ordering_.must_precede(read, write)) return false;
  const auto overwrites = [&](uint32_t other) {
    if (other == pair.first || other == pair.then || !trace_[other].writes()) return false;
    const bool follows_write = ordering_.must_precede(pair.first, other);
    const bool precedes_read = ordering_.must_precede(other, pair.then);
    const uint32_t thread = trace_[other].thread;
    return (follows_write && precedes_read) ||
           (precedes_read && thread == trace_[pair.then].thread &&
            trace_.locks().is_atomic(other, pair.then, pair.first)) ||
           (follows_write && thread == trace_[pair.first].thread &&
            trace_.locks().is_atomic(pair.first, other, pair.then));
  };
  const auto after_write = std::ranges::upper_bound(uses, write);
  const auto at_read = std::ranges::lower_bound(uses, read);
  return std::none_of(after_write,
                      after_write + std::min(kMostUsesSearched, uses.end() - after_write),
                      overwrites) &&
         std::none_of(at_read - std::min(kMostUsesSearched, at_read - uses.begin()), at_read,
                      overwrites);
}

uint32_t Checks::changed_read(const Pair& pair) const {
  const Event& first = trace_[pair.first];
  const Event& then = trace_[pair.then];
  if (first.writes() && then.reads() && !have_same_value(first, then) && can_supply(pair)) {
    const auto next = std::ranges::upper_bound(pair.uses, pair.first);
    const auto is_write = [&](uint32_t use) { return trace_[use].writes(); };
    const auto end = next + std::min(kMostUsesSearched, pair.uses.end() - next);
    const auto overwrite = std::find_if(next, end, is_write);
    if (pair.is_reversal() || (overwrite != end && *overwrite < pair.then)) return pair.then;
  }
  // The read gets what was there before the write.
  return first.reads() && then.writes() && pair.is_reversal() ? pair.first : kNoEvent;
}

bool Checks::reads_uninitialized(const Pair& pair) const {
  if (!pair.is_reversal() || !trace_[pair.first].reads()) return false;
  uint32_t initializer = kNoEvent;
  ptrdiff_t searched = 0;
  for (const uint32_t use : pair.uses) {
    if (use >= pair.first || ++searched > kMostUsesSearched) break;
    if (trace_[use].thread == trace_[pair.first].thread) return false;
    if (!trace_[use].writes()) continue;
    if (ordering_.must_precede(use, pair.first)) return false;
    initializer = std::min(initializer, use);
  }
  return initializer == pair.then;
}

std::optional<Suspicion> Checks::memory_error(const Pair& pair) const {
  const Event& first = trace_[pair.first];
  const Event& then = trace_[pair.then];
  if (first.action == Action::kFree || first.action == Action::kDestroy) {
    if (!pair.is_reversal()) return {};
    // A thread's first use says most about the bug, and leaves the later ones dangling too.
    const auto region = trace_.before(pair.then, kRegionLength);
    const bool is_later = std::ranges::any_of(region, [&](uint32_t earlier) {
      return is_step(trace_[earlier]) && trace_.variables().conflict(earlier, pair.first);
    });
    return Suspicion{"dangling-pointer", kMemoryErrorRank + (is_later ? 1 : 0)};
  }
  const uint32_t read = changed_read(pair);
  if (read == kNoEvent) return {};
  const ReadFacts facts = facts_of_(trace_[read].site);
  if (read == pair.then && stores_null(first) && then.value != 0 && facts.is_dereferenced)
    return Suspicion{"null-dereference", kMemoryErrorRank};
  // A global starts as zero, which is an error only in a pointer.
  if (reads_uninitialized(pair) && (facts.is_dereferenced || trace_.variables().is_on_heap(read)))
    return Suspicion{"uninitialized-read", kMemoryErrorRank};
  if (facts.is_index && !trace_.locks().have_common_lock(pair.first, pair.then))
    return Suspicion{"overflow", kOverflowRank};
  return {};
}

std::optional<Suspicion> Checks::critical_read(const Pair& pair) const {
  const uint32_t read = changed_read(pair);
  if (read == kNoEvent) return {};
  const ReadFacts facts = facts_of_(trace_[read].site);
  if (!facts.failure_site) return {};
  const int mildness = *facts.failure_site >= FailureSite::kLoop ? 3 : 0;
  return Suspicion{"critical-read",
                   kCriticalReadRank + mildness + static_cast<int>(facts.distance / 2)};
}

uint32_t Checks::new_source(const Pair& pair, uint32_t read) const {
  const auto overwritten = std::ranges::lower_bound(pair.uses, pair.then);
  const uint32_t source = read == pair.then                  ? pair.first
                          : overwritten != pair.uses.begin() ? overwritten[-1]
                                                             : kNoEvent;
  if (source == kNoEvent) return kNoEvent;
  // An update shows the value that it found.
  const Event& event = trace_[source];
  return event.action != Action::kUpdate && event.has(Event::kHasValue) &&
                 event.address == trace_[read].address && event.size == trace_[read].size
             ? source
             : kNoEvent;
}

std::optional<Suspicion> Checks::broken_invariant(const Pair& pair) const {
  const uint32_t read = changed_read(pair);
  if (read == kNoEvent) return {};
  const ReadFacts facts = facts_of_(trace_[read].site);
  const uint32_t source = new_source(pair, read);
  if (source != kNoEvent && !facts.usual.contains(trace_[source].signed_value()))
    return Suspicion{"invariant", kBrokenInvariantRank};
  if (facts.is_in_relation) return Suspicion{"invariant", kRelationRank};
  return {};
}

bool Checks::spans_another_variable(const Pair& pair) const {
  const Variables& variables = trace_.variables();
  for (const uint32_t earlier : trace_.before(pair.then, kRegionLength)) {
    if (!trace_[earlier].is_access() || variables.overlap(earlier, pair.then) ||
        trace_.locks().is_atomic(earlier, pair.then, pair.first)) {
      continue;
    }
    for (const auto near :
         {trace_.before(pair.first, kRegionLength), trace_.from(pair.first, kRegionLength)}) {
      if (std::ranges::any_of(
              near, [&](uint32_t remote) { return variables.conflict(earlier, remote); })) {
        return true;
      }
    }
  }
  return false;
}

std::optional<Suspicion> Checks::unserializable(const Pair& pair) const {
  const Event& remote = trace_[pair.first];
  const Event& later = trace_[pair.then];
  if (!remote.is_access() || !later.is_access()) return {};
  if (later.action == Action::kRead && have_same_value(remote, later)) return {};
  const auto region = trace_.before(pair.then, kRegionLength);
  const auto earlier = std::find_if(region.rbegin(), region.rend(), [&](uint32_t event) {
    return trace_[event].is_access() && trace_.variables().overlap(event, pair.then);
  });
  if (earlier != region.rend() && has_no_serial_order(trace_[*earlier], remote, later) &&
      !trace_.locks().is_atomic(*earlier, pair.then, pair.first) &&
      (pair.is_reversal() || pair.first < *earlier)) {
    return Suspicion{"unserializable", kUnserializableRank};
  }
  if (pair.is_reversal() && spans_another_variable(pair))
    return Suspicion{"multi-variable", kMultiVariableRank};
  return {};
}

}  // namespace ptmon::lab
