#include "lab/confirm/diagnosis.h"

#include <algorithm>
#include <map>

namespace ptmon::lab {
namespace {

// One way out of the failure.
struct Direction {
  Rescue rescue;
  std::vector<Edge> edges;
};

// Where the schedule steps in, where the run ends, and where one thread last saw another's work.
std::vector<std::vector<uint32_t>> find_anchors(const Failure& failure) {
  constexpr size_t kMostConflicts = 12;
  const Trace& trace = failure.trace;
  std::vector<uint32_t> forced;
  for (const Hold& hold : failure.schedule.holds)
    forced.insert(forced.begin(), {trace.find(hold.until), trace.find(hold.at)});
  for (const Demotion& demotion : failure.schedule.demotions)
    forced.push_back(trace.find(demotion.at));
  if (const auto found = trace.variables().use_after_free()) forced.push_back(found->free);
  if (const auto last = trace.of_thread(trace.run().outcome.thread); !last.empty())
    forced.push_back(last.back());
  std::erase(forced, kNoEvent);

  std::map<uint32_t, uint32_t> sources;  // by the later use
  for (const uint32_t variable : trace.variables().contested()) {
    const auto uses = trace.variables().uses(variable);
    for (size_t index = 1; index < uses.size(); ++index) {
      if (trace.variables().conflict(uses[index - 1], uses[index]))
        sources[uses[index]] = uses[index - 1];
    }
  }
  std::vector<uint32_t> conflicts;
  std::set<SiteKey> sites;
  for (auto next = sources.rbegin(); next != sources.rend() && sites.size() < kMostConflicts;
       ++next) {
    if (sites.insert(trace[next->second].site).second) conflicts.push_back(next->second);
  }

  std::vector<uint32_t> ends;
  for (uint32_t thread = 1; thread <= trace.run().threads.size() && thread <= kMostConflicts;
       ++thread) {
    if (!trace.of_thread(thread).empty()) ends.push_back(trace.of_thread(thread).back());
  }
  return {forced, conflicts, ends};
}

class Diagnostician {
 public:
  Diagnostician(Trials& trials, const Failure& failure, const FactsOf& facts_of)
      : trials_(trials), failure_(failure), failing_(failure.trace), facts_of_(facts_of) {}

  std::variant<Diagnosis, Doubt> run() {
    RescueSearch search(trials_, failure_);
    for (const auto& anchors : find_anchors(failure_)) {
      if (directions_.empty()) find_direction(search, anchors);
    }
    if (directions_.empty()) return was_rescued_ ? Doubt::kUnseenCause : Doubt::kNoOrderHelps;
    find_opposite_direction();
    const BugKind kind = classify();
    if (kind == BugKind::kOrder && failing_.run().outcome.ending != Ending::kHang &&
        follows_vain_waiting(failing_, directions_[0].edges[0].first)) {
      return Doubt::kOwnWaits;
    }
    if (kind == BugKind::kOrder) directions_.erase(directions_.begin() + 1, directions_.end());
    return conclude(kind);
  }

 private:
  void find_direction(RescueSearch& search, const std::vector<uint32_t>& anchors) {
    for (const uint32_t event : steps_leading_to(failing_, anchors)) {
      std::optional<Rescue> found = search.pause_at(event);
      if (!found) continue;
      was_rescued_ = true;
      Rescue rescue = search.delay(std::move(*found));
      std::vector<Edge> edges = find_reversed_edges(failure_, rescue, facts_of_);
      if (edges.empty()) continue;
      directions_.push_back({std::move(rescue), std::move(edges)});
      return;
    }
  }

  [[nodiscard]] uint32_t then_in_failing(const Direction& direction, const Edge& edge) const {
    return failing_.find(direction.rescue.passing.step(edge.then));
  }

  [[nodiscard]] Hold hold_for(const Direction& direction) const {
    const Edge& edge = direction.edges[0];
    const Step first = failing_.step(edge.first);
    if (const uint32_t then = then_in_failing(direction, edge); then != kNoEvent)
      return {.at = failing_.step(failing_.locks().gate(then, edge.first)), .until = first};
    const Trace& passing = direction.rescue.passing;
    const uint32_t resumed = passing.find(failing_.step(direction.rescue.pause));
    return {.at = passing.step(passing.locks().gate(edge.then, resumed)),
            .until = first,
            .flags = Hold::kStaysBehind};
  }

  // If the first order is kept and the other thread can still escape by pausing, then neither
  // order is wrong by itself: the two threads must just not overlap.
  void find_opposite_direction() {
    const Direction& first = directions_[0];
    uint32_t anchor = then_in_failing(first, first.edges[0]);
    if (anchor == kNoEvent) {
      const ThreadKey other = first.rescue.passing.step(first.edges[0].then).thread;
      const auto events = failing_.of_thread(failing_.thread_with(other));
      if (events.empty()) return;
      anchor = events.back();
    }
    RescueSearch search(trials_, failure_, {hold_for(first)});
    find_direction(search, {anchor});
  }

  [[nodiscard]] bool is_uninitialized_read(const Edge& edge) const {
    const Variables& variables = failing_.variables();
    return failing_[edge.first].action == Action::kRead && variables.is_on_heap(edge.first) &&
           variables.uses_that_overlap(edge.first)[0] == edge.first;
  }

  [[nodiscard]] BugKind classify() const {
    if (directions_.size() == 1) return BugKind::kOrder;
    bool is_all_data = true;
    for (const Edge& one : directions_[0].edges) {
      for (const Edge& other : directions_[1].edges) {
        if (failing_.variables().overlap(one.first, other.first)) return BugKind::kAtomicity;
      }
    }
    for (const Direction& direction : directions_) {
      const Edge& edge = direction.edges[0];
      // That the object could be found too early only makes way for the read.
      if (is_uninitialized_read(edge)) return BugKind::kOrder;
      is_all_data &=
          failing_[edge.first].is_access() && direction.rescue.passing[edge.then].is_access();
    }
    return is_all_data ? BugKind::kMultiVariable : BugKind::kAtomicity;
  }

  [[nodiscard]] ProvenAccess then_access(const Direction& direction, const Edge& edge) const {
    const Trace& passing = direction.rescue.passing;
    const uint32_t then = then_in_failing(direction, edge);
    if (then != kNoEvent) return {failing_.step(then), failing_[then]};
    ProvenAccess access{passing.step(edge.then), passing[edge.then], false};
    access.event.time = UINT64_MAX;
    return access;
  }

  Diagnosis conclude(BugKind kind) {
    Diagnosis diagnosis;
    std::vector<ProvenAccess>& accesses = diagnosis.proof.accesses;
    const auto position = [&](const Step& step) {
      return static_cast<uint32_t>(
          std::find_if(accesses.begin(), accesses.end(),
                       [&](const ProvenAccess& access) { return access.step == step; }) -
          accesses.begin());
    };
    for (size_t choice = 0; choice < 2; ++choice) {
      for (const Direction& direction : directions_) {
        if (choice >= direction.edges.size() || accesses.size() + 2 > Proof::kMostAccesses)
          continue;
        const Edge& edge = direction.edges[choice];
        for (const ProvenAccess& access :
             {{failing_.step(edge.first), failing_[edge.first]}, then_access(direction, edge)}) {
          if (position(access.step) == accesses.size()) accesses.push_back(access);
        }
      }
    }
    std::stable_sort(accesses.begin(), accesses.end(),
                     [](const auto& a, const auto& b) { return a.event.time < b.event.time; });
    diagnosis.proof.kind = kind;
    for (const Direction& direction : directions_) {
      const Edge& edge = direction.edges[0];
      diagnosis.proof.reversals.push_back({position(failing_.step(edge.first)),
                                           position(direction.rescue.passing.step(edge.then))});
      diagnosis.reversals.push_back(direction.rescue.schedule);
      diagnosis.essentials.push_back(hold_for(direction));
    }
    return diagnosis;
  }

  Trials& trials_;
  const Failure& failure_;
  const Trace& failing_;
  const FactsOf& facts_of_;
  std::vector<Direction> directions_;
  bool was_rescued_ = false;
};

}  // namespace

std::variant<Diagnosis, Doubt> diagnose(Trials& trials, const Failure& failure,
                                        const FactsOf& facts_of) {
  if (failure.trace.run().outcome.ending == Ending::kLockCycle)
    return diagnose_deadlock(trials, failure);
  return Diagnostician(trials, failure, facts_of).run();
}

}  // namespace ptmon::lab
