#include "lab/confirm/diagnosis.h"

#include <algorithm>
#include <map>

#include "common/model/interleaving.h"
namespace ptmon::lab {
namespace {

// One way to avoid the failure: a schedule that passes, and the accesses that it reverses.
struct Direction {
  PassingSchedule passing;
  std::vector<ReversedEdge> edges;
};

// Three groups of events to try pauses before, the best first: where the schedule interferes or the
// run fails, where a thread's access was last seen by another, and where threads end.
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

  std::variant<Diagnosis, Rejection> run() {
    find_first_direction();
    if (directions_.empty())
      return has_passing_schedule_ ? Rejection::kUnseenCause : Rejection::kNoOrderHelps;
    find_opposite_direction();
    const BugKind kind = classify(find_cycle());
    if (kind == BugKind::kOrderViolation && failing_.run().outcome.ending != Ending::kHang &&
        follows_failed_wait(failing_, directions_[0].edges[0].first)) {
      return Rejection::kOwnWaits;
    }
    find_further_directions();
    return conclude(kind);
  }

 private:
  [[nodiscard]] bool has_third_parties() const { return failing_.run().threads.size() > 3; }

  bool add_direction(PassingSchedule passing) {
    std::vector<ReversedEdge> edges = find_reversed_edges(failure_, passing, facts_of_);
    if (edges.empty()) return false;
    directions_.push_back({std::move(passing), std::move(edges)});
    return true;
  }

  bool find_direction(PauseSearch& search, const std::vector<uint32_t>& anchors) {
    for (const uint32_t event : steps_leading_to(failing_, anchors)) {
      std::optional<PassingSchedule> found = search.pause_at(event);
      has_passing_schedule_ |= found.has_value();
      if (found && add_direction(search.delay(std::move(*found)))) return true;
    }
    return false;
  }

  bool find_direction(PauseTerms terms, const std::vector<uint32_t>& anchors) {
    PauseSearch search(trials_, failure_, std::move(terms));
    return find_direction(search, anchors);
  }

  void find_first_direction() {
    const auto anchor_groups = find_anchors(failure_);
    PauseSearch search(trials_, failure_);
    for (const auto& anchors : anchor_groups) {
      if (find_direction(search, anchors)) return;
    }
    if (has_third_parties()) find_direction({.holds_all_threads = true}, anchor_groups[0]);
  }

  [[nodiscard]] uint32_t then_in_failing(const Direction& direction,
                                         const ReversedEdge& edge) const {
    return failing_.find(direction.passing.trace.step(edge.then));
  }

  [[nodiscard]] Hold hold_for(const Direction& direction) const {
    const ReversedEdge& edge = direction.edges[0];
    const StepKey first = failing_.step(edge.first);
    if (const uint32_t then = then_in_failing(direction, edge); then != kNoEvent)
      return {.at = failing_.step(failing_.locks().gate(then, edge.first)), .until = first};
    const Trace& passing = direction.passing.trace;
    const uint32_t resumed = passing.find(failing_.step(direction.passing.pause));
    return {.at = passing.step(passing.locks().gate(edge.then, resumed)),
            .until = first,
            .flags = Hold::kStaysBehind};
  }

  // If the first order is kept and the other thread can still escape by pausing, then neither
  // order is wrong by itself: the two threads must just not overlap.
  void find_opposite_direction() {
    const Direction& direction = directions_[0];
    const ReversedEdge edge = direction.edges[0];
    const StepKey first = failing_.step(edge.first);
    const std::vector<Hold> kept = {hold_for(direction)};
    const uint32_t then = then_in_failing(direction, edge);
    const auto events =
        failing_.of_thread(failing_.thread_with(direction.passing.trace.step(edge.then).thread));
    if (events.empty()) return;
    // What the other thread had done before comes first: an escape after `then` may only avoid a
    // symptom, such as a check that notices the damage.
    const auto later = std::ranges::lower_bound(events, edge.first);
    if (later != events.begin() && find_direction({.until = first, .kept = kept}, {*(later - 1)}))
      return;
    const std::vector<uint32_t> anchors = {then != kNoEvent ? then : events.back()};
    if (find_direction({.kept = kept}, anchors) || !has_third_parties()) return;
    // Nobody reaches site 0, so the pause lasts until `first`'s thread ends, and never holds it.
    find_direction({.until = {.thread = first.thread}, .holds_all_threads = true, .kept = kept},
                   anchors);
  }

  // A failure that takes several switches of thread may have its root at any of them.
  void find_further_directions() {
    PauseSearch search(trials_, failure_);
    for (const Hold& hold : failure_.schedule.holds) {
      const uint32_t awaited = failing_.find(hold.until);
      const auto is_shown = [&](const Direction& direction) {
        return direction.passing.pause == awaited || direction.edges[0].first == awaited ||
               hold_for(direction).at == hold.at;
      };
      if (hold.has(Hold::kUntilArrival) || awaited == kNoEvent ||
          directions_.size() == Proof::kMostAccesses / 2 ||
          std::ranges::any_of(directions_, is_shown)) {
        continue;
      }
      const auto held = failing_.locks().at(awaited);
      if (auto passing = search.pause_at(held.empty() ? awaited : held[0]))
        add_direction(std::move(*passing));
    }
  }

  [[nodiscard]] bool is_uninitialized_read(const ReversedEdge& edge) const {
    const Variables& variables = failing_.variables();
    return failing_[edge.first].action == Action::kRead && variables.is_on_heap(edge.first) &&
           variables.uses_that_overlap(edge.first)[0] == edge.first;
  }

  [[nodiscard]] std::optional<ConflictCycle> find_cycle() const {
    if (directions_.size() == 1) return std::nullopt;
    bool is_all_data = true;
    for (const ReversedEdge& one : directions_[0].edges) {
      for (const ReversedEdge& other : directions_[1].edges) {
        if (failing_.variables().overlap(one.first, other.first))
          return ConflictCycle{.is_on_one_variable = true};
      }
    }
    // A third thread that only hears of something too early, and passes it on, splits no pair.
    const Trace& passing = directions_[1].passing.trace;
    const uint32_t third = directions_[1].edges[0].then;
    if (passing.step(third).thread != failing_.step(directions_[0].edges[0].first).thread &&
        !passing[third].writes()) {
      return std::nullopt;
    }
    for (const Direction& direction : directions_) {
      const ReversedEdge& edge = direction.edges[0];
      // Publishing the object early only made way for this read, which is what came too early.
      if (is_uninitialized_read(edge)) return std::nullopt;
      is_all_data &=
          failing_[edge.first].is_access() && direction.passing.trace[edge.then].is_access();
    }
    return ConflictCycle{.is_on_data_alone = is_all_data};
  }

  // The write, by a concurrent thread, whose value a read got.
  [[nodiscard]] uint32_t remote_source(uint32_t read) const {
    if (!failing_[read].reads()) return kNoEvent;
    uint32_t source = kNoEvent;
    for (const uint32_t use : failing_.variables().uses_that_overlap(read)) {
      if (use < read && failing_[use].writes()) source = use;
    }
    const bool is_remote =
        source != kNoEvent && Ordering(failing_, {}).are_concurrent(source, read);
    return is_remote ? source : kNoEvent;
  }

  [[nodiscard]] ProvenAccess executed(uint32_t event) const {
    return {failing_.step(event), failing_[event]};
  }

  [[nodiscard]] std::vector<ProvenAccess> accesses_of(const Direction& direction,
                                                      const ReversedEdge& edge) const {
    const Trace& passing = direction.passing.trace;
    const uint32_t then = then_in_failing(direction, edge);
    if (then != kNoEvent) return {executed(edge.first), executed(then)};
    ProvenAccess access{passing.step(edge.then), passing[edge.then], false};
    access.event.time = UINT64_MAX;
    return {executed(edge.first), access};
  }

  Diagnosis conclude(BugKind kind) {
    Diagnosis diagnosis;
    std::vector<ProvenAccess>& accesses = diagnosis.proof.accesses;
    const auto position = [&](const StepKey& step) {
      return static_cast<uint32_t>(std::ranges::find(accesses, step, &ProvenAccess::step) -
                                   accesses.begin());
    };
    const auto show = [&](const std::vector<ProvenAccess>& more) {
      if (accesses.size() + more.size() > Proof::kMostAccesses) return;
      for (const ProvenAccess& access : more) {
        if (position(access.step) == accesses.size()) accesses.push_back(access);
      }
    };
    for (const Direction& direction : directions_) show(accesses_of(direction, direction.edges[0]));
    if (const uint32_t source = remote_source(directions_[0].edges[0].first); source != kNoEvent)
      show({executed(source)});
    for (const Direction& direction : directions_)
      show(accesses_of(direction, direction.edges.back()));
    std::ranges::stable_sort(accesses, {}, [](const auto& access) { return access.event.time; });
    diagnosis.proof.kind = kind;
    for (const Direction& direction : directions_) {
      const ReversedEdge& edge = direction.edges[0];
      diagnosis.proof.reversals.push_back(
          {position(failing_.step(edge.first)), position(direction.passing.trace.step(edge.then))});
      diagnosis.reversals.push_back(direction.passing.schedule);
      diagnosis.essentials.push_back(hold_for(direction));
    }
    return diagnosis;
  }

  Trials& trials_;
  const Failure& failure_;
  const Trace& failing_;
  const FactsOf& facts_of_;
  std::vector<Direction> directions_;
  bool has_passing_schedule_ = false;
};

}  // namespace

std::variant<Diagnosis, Rejection> diagnose(Trials& trials, const Failure& failure,
                                            const FactsOf& facts_of) {
  if (failure.trace.run().outcome.ending == Ending::kLockCycle)
    return diagnose_deadlock(trials, failure);
  return Diagnostician(trials, failure, facts_of).run();
}

}  // namespace ptmon::lab
