#include "localizer/methods/access_pairs/failed_run.h"

#include <algorithm>
#include <numeric>

#include "localizer/evidence/accesses.h"

namespace ptmon::localizer {

FailedRun::FailedRun(const AnalyzedRun& run)
    : run_(run), coverage_(run), thread_order_(run), relevance_(relevance_of_objects(run)) {
  extract_pairs(run, coverage_, pairs_);
  index_accesses();
  number_pairs();
}

void FailedRun::index_accesses() {
  by_object_.resize(run_.objects.size());
  for (EventIndex index = 0; index < run_.events.size(); ++index) {
    if (!is_access(run_, event(index))) continue;
    by_object_[event(index).object].push_back(index);
    const AccessKey key = key_of(event(index));
    if (key >= instances_.size()) instances_.resize(key + 1, kNever);
    // What fed the failure is the last instance. Of the rest, the first comes before its effects.
    EventIndex& best = instances_[key];
    if (best == kNever || relevance(index) < relevance(best) ||
        (relevance(index) == relevance(best) && relevance(index) <= Relevance::kInSlice)) {
      best = index;
    }
  }
}

// A counting sort by tail. Sites are numbered as they first appear, so the lookups of another run
// move through these arrays almost in order, which a hash table's would not.
void FailedRun::number_pairs() {
  std::vector<PairId> starts(key_limit() + 1);
  for (const AccessPair& pair : pairs_) ++starts[key_of(event(pair.tail)) + 1];
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  std::vector<AccessKey> heads(pairs_.size());
  std::vector<PairId> ends = starts;
  for (const AccessPair& pair : pairs_)
    heads[ends[key_of(event(pair.tail))]++] = head_key(run_, pair);

  for (size_t tail = 0; tail < key_limit(); ++tail) {
    const auto begin = heads.begin() + starts[tail];
    const auto end = heads.begin() + ends[tail];
    std::sort(begin, end);
    first_with_tail_.push_back(static_cast<PairId>(heads_.size()));
    heads_.insert(heads_.end(), begin, std::unique(begin, end));
  }
  first_with_tail_.push_back(static_cast<PairId>(heads_.size()));
  for (const AccessPair& pair : pairs_)
    ids_.push_back(find(head_key(run_, pair), key_of(event(pair.tail))));
}

std::pair<FailedRun::PairId, FailedRun::PairId> FailedRun::pairs_with_tail(AccessKey tail) const {
  if (tail >= key_limit()) return {0, 0};
  return {first_with_tail_[tail], first_with_tail_[tail + 1]};
}

FailedRun::PairId FailedRun::find(AccessKey head, AccessKey tail) const {
  const auto [first, last] = pairs_with_tail(tail);
  const auto end = heads_.begin() + last;
  const auto found = std::lower_bound(heads_.begin() + first, end, head);
  return found != end && *found == head ? static_cast<PairId>(found - heads_.begin()) : kAbsent;
}

bool FailedRun::could_be_reversed(const AccessPair& pair) const {
  return pair.head != AccessPair::kInitialValue &&
         !thread_order_.forces(event(pair.head), event(pair.tail));
}

EventIndex FailedRun::instance_on(AccessKey key, LocationId wanted) const {
  constexpr EventIndex kReach = 64;
  const EventIndex best = instance_of(key);
  for (EventIndex back = 0; best != kNever && back <= std::min(best, kReach); ++back) {
    const Event& other = event(best - back);
    if (is_access(run_, other) && key_of(other) == key && location(best - back) == wanted)
      return best - back;
  }
  return best;
}

std::pair<EventIndex, EventIndex> FailedRun::around(EventIndex index, AccessKey key) const {
  std::pair<EventIndex, EventIndex> nearest{kNever, kNever};
  if (instance_of(key) == kNever) return nearest;
  for (const EventIndex other : accesses_to(event(index).object)) {
    if (other == index || key_of(event(other)) != key) continue;
    if (other > index) return {nearest.first, other};
    nearest.first = other;
  }
  return nearest;
}

}  // namespace ptmon::localizer
