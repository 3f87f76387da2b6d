#include "lab/confirm/edges.h"

#include <algorithm>

namespace ptmon::lab {
namespace {

constexpr size_t kMostEventsOfASection = 2048;
constexpr size_t kMostPartners = 64;

class EdgeFinder {
 public:
  EdgeFinder(const Failure& failure, const PassingSchedule& passing, const FactsOf& facts_of)
      : failing_(failure.trace), passing_(passing.trace), facts_of_(facts_of) {
    for (uint32_t event = 0; event < passing_.size(); ++event)
      in_passing_.emplace_back(passing_.step(event), event);
    for (uint32_t event = 0; event < failing_.size(); ++event)
      in_failing_.emplace_back(failing_.step(event), event);
    std::ranges::sort(in_passing_);
    std::ranges::sort(in_failing_);
    for (const Hold& hold : failure.schedule.holds)
      involved_.insert({hold.at.thread, hold.until.thread});
    for (const Demotion& demotion : failure.schedule.demotions)
      involved_.insert(demotion.at.thread);
    if (const uint32_t thread = failing_.run().outcome.thread; thread != 0)
      involved_.insert(failing_.run().threads[thread - 1].key);
    pause_ = passing.pause;
    resumed_ = look_up(in_passing_, failing_.step(pause_));
  }

  std::vector<ReversedEdge> find() {
    const auto section = section_from(failing_, pause_);
    const auto events = section.first(std::min(section.size(), kMostEventsOfASection));
    const auto steps =
        std::ranges::count_if(section, [&](uint32_t event) { return is_step(failing_[event]); });
    // The section's own lock is considered only if none of the data inside it is.
    for (const uint32_t event : events) {
      if (steps == 1 || section.size() == 1 || failing_[event].address != failing_[pause_].address)
        consider(event);
    }
    if (found_.empty()) consider(pause_);
    std::ranges::stable_sort(found_, std::greater(), &Scored::score);
    if (found_.empty()) return {};
    const Scored& best = found_[0];
    const auto second = std::ranges::find_if(found_, [&](const Scored& other) {
      return other.score + kReachesFailure >= best.score &&
             failing_[other.edge.first].site != failing_[best.edge.first].site;
    });
    return second != found_.end() ? std::vector{best.edge, second->edge} : std::vector{best.edge};
  }

 private:
  using Index = std::vector<std::pair<StepKey, uint32_t>>;
  struct Scored {
    ReversedEdge edge;
    int score = 0;
  };
  enum Score { kWasExecuted = 1, kReachesFailure = 2, kChangesValue = 4, kIsInvolved = 8 };

  static uint32_t look_up(const Index& index, const StepKey& step) {
    const auto found = std::ranges::lower_bound(index, std::pair(step, 0U));
    return found != index.end() && found->first == step ? found->second : kNoEvent;
  }

  // A common lock counts too, since it may be all that ties two sections, as when both print.
  static bool are_related(const Trace& trace, uint32_t one, uint32_t other) {
    return trace.variables().conflict(one, other) ||
           (trace[one].thread != trace[other].thread && trace[one].acquires() &&
            trace[other].acquires() && LockSets::exclude(trace[one], trace[other]));
  }

  // Each run may have accesses that the other lacks, so both are searched.
  void consider(uint32_t first) {
    size_t partners = 0;
    for (const uint32_t use : failing_.variables().uses_that_overlap(first)) {
      if (use > first && are_related(failing_, first, use) && ++partners <= kMostPartners)
        add(first, look_up(in_passing_, failing_.step(use)));
    }
    const uint32_t twin = look_up(in_passing_, failing_.step(first));
    if (twin == kNoEvent || resumed_ == kNoEvent) return;
    const auto earlier = passing_.before(resumed_, 1);
    partners = 0;
    for (const uint32_t use : passing_.variables().uses_that_overlap(twin)) {
      if ((earlier.empty() || use > earlier[0]) && are_related(passing_, twin, use) &&
          look_up(in_failing_, passing_.step(use)) == kNoEvent && ++partners <= kMostPartners) {
        add(first, use);
      }
    }
  }

  [[nodiscard]] int score_change(uint32_t in_failing, uint32_t in_passing) const {
    if (in_failing == kNoEvent || in_passing == kNoEvent) return 0;
    const Event& event = failing_[in_failing];
    if (!event.is_access()) return changes_memory(event) ? kChangesValue + kReachesFailure : 0;
    if (!event.reads() || event.value == passing_[in_passing].value) return 0;
    const ReadFacts facts = facts_of_(event.site);
    return kChangesValue +
           (facts.failure_site || facts.is_dereferenced || facts.is_index ? kReachesFailure : 0);
  }

  void add(uint32_t first, uint32_t then) {
    if (then == kNoEvent || then > resumed_) return;
    const uint32_t then_in_failing = look_up(in_failing_, passing_.step(then));
    const int change = std::max(score_change(first, look_up(in_passing_, failing_.step(first))),
                                score_change(then_in_failing, then));
    found_.push_back({{first, then},
                      change + (then_in_failing != kNoEvent ? kWasExecuted : 0) +
                          (involved_.contains(passing_.step(then).thread) ? kIsInvolved : 0)});
  }

  const Trace& failing_;
  const Trace& passing_;
  const FactsOf& facts_of_;
  Index in_failing_;
  Index in_passing_;
  std::set<ThreadKey> involved_;
  uint32_t pause_ = 0;
  uint32_t resumed_ = 0;  // kNoEvent, and so after all others, if the process ended first
  std::vector<Scored> found_;
};

}  // namespace

std::vector<ReversedEdge> find_reversed_edges(const Failure& failure,
                                              const PassingSchedule& passing,
                                              const FactsOf& facts_of) {
  return EdgeFinder(failure, passing, facts_of).find();
}

bool follows_failed_wait(const Trace& trace, uint32_t event) {
  constexpr size_t kLongestPolling = 32;  // events in two iterations of the loop
  constexpr size_t kNearby = 4;
  const Event& last = trace[event];
  const auto timed_out = [&](uint32_t other) { return trace[other].has(Event::kTimedOut); };
  const auto is_repeat = [&](uint32_t other) {
    return trace[other].site == last.site && trace[other].address == last.address &&
           trace[other].action == last.action && trace[other].value == last.value;
  };
  const auto before = trace.before(event, kNearby);
  const auto after = trace.from(event, kNearby);
  const auto loop = trace.before(event, kLongestPolling);
  const bool looks = last.reads() || last.action == Action::kLockFailed;
  return std::ranges::any_of(before, timed_out) || std::ranges::any_of(after, timed_out) ||
         (looks && std::ranges::count_if(loop, is_repeat) >= 2);
}

}  // namespace ptmon::lab
