#pragma once

#include <span>
#include <vector>

#include "localizer/evidence/pairs.h"
#include "localizer/evidence/thread_order.h"

namespace ptmon::localizer {

// The failed run, indexed once so that each passing run can be compared with it in a single pass.
class FailedRun {
 public:
  // Numbers the distinct (head, tail) keys. Those with one tail are consecutive.
  using PairId = uint32_t;
  static constexpr PairId kAbsent = UINT32_MAX;
  static constexpr EventIndex kNever = UINT32_MAX;

  explicit FailedRun(const AnalyzedRun& run);

  [[nodiscard]] const AnalyzedRun& timeline() const { return run_; }
  [[nodiscard]] const Event& event(EventIndex index) const { return run_.events[index]; }
  [[nodiscard]] const Coverage& coverage() const { return coverage_; }
  [[nodiscard]] Relevance relevance(EventIndex index) const {
    return relevance_[event(index).object];
  }
  [[nodiscard]] LocationId location(EventIndex index) const {
    return run_.objects[event(index).object].location;
  }

  // Whether another schedule could have had the two the other way round.
  [[nodiscard]] bool could_be_reversed(const AccessPair& pair) const;

  [[nodiscard]] std::span<const AccessPair> pairs() const { return pairs_; }
  [[nodiscard]] PairId id_of(size_t pair_index) const { return ids_[pair_index]; }
  [[nodiscard]] size_t distinct_pairs() const { return heads_.size(); }
  [[nodiscard]] size_t key_limit() const { return instances_.size(); }

  [[nodiscard]] PairId find(AccessKey head, AccessKey tail) const;
  [[nodiscard]] std::pair<PairId, PairId> pairs_with_tail(AccessKey tail) const;
  [[nodiscard]] AccessKey head_of(PairId id) const { return heads_[id]; }

  // The instance of an access that bears most on the failure, or kNever.
  [[nodiscard]] EventIndex instance_of(AccessKey key) const {
    return key < instances_.size() ? instances_[key] : kNever;
  }

  // The same, preferring one on a location: one call to a library may read several variables.
  [[nodiscard]] EventIndex instance_on(AccessKey key, LocationId wanted) const;

  // The nearest instances of `key` before and after an event, on the same object.
  [[nodiscard]] std::pair<EventIndex, EventIndex> around(EventIndex index, AccessKey key) const;

  [[nodiscard]] std::span<const EventIndex> accesses_to(ObjectId object) const {
    return by_object_[object];
  }

 private:
  void index_accesses();
  void number_pairs();

  const AnalyzedRun& run_;
  Coverage coverage_;
  ThreadOrder thread_order_;
  std::vector<Relevance> relevance_;
  std::vector<AccessPair> pairs_;
  std::vector<PairId> ids_;
  std::vector<PairId> first_with_tail_;
  std::vector<AccessKey> heads_;
  std::vector<EventIndex> instances_;
  std::vector<std::vector<EventIndex>> by_object_;
};

}  // namespace ptmon::localizer
