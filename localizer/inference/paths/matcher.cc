#include "localizer/inference/paths/matcher.h"

#include <set>

#include "localizer/inference/paths/indirect_calls.h"

namespace ptmon::inference::paths {
namespace {

using format::SyncOp;
using BlockIds = std::vector<BlockId>;

constexpr size_t kLargestStep = 6'000;  // in basic blocks
// Each thread gets a fifth of the budget that is left. The latest waypoints matter most, and those
// near a rare call, such as one on an error path. So a thread that has used a third of its share
// skips all others, and one that has used it all skips to its last few.
constexpr size_t kShare = 5;
constexpr size_t kRecent = 128;
constexpr size_t kLastFew = 16;

// Whether the basic block can have caused a call that the runtime made. std::thread::join calls
// pthread_join from inside libstdc++, for example. The other case is a thread routine that ends in
// a tail call, such as a last `free(arg);`.
bool is_made_for(const BasicBlock& block, const decoder::Call& call, bool is_near_end) {
  if (block.import.starts_with("_ZNSt")) {
    return (call.op == SyncOp::kCreate && starts_thread(block.import)) ||
           (call.op == SyncOp::kJoin && joins_thread(block.import)) ||
           (call.op == SyncOp::kCondWait && awaits_thread(block.import)) ||
           (call.op == SyncOp::kCondSignal && block.import.find("notify") != block.import.npos &&
            block.import.starts_with("_ZNSt18condition_variable"));
  }
  return is_near_end && block.return_address == 0 &&
         ((call.op == SyncOp::kFree && kind_of(block.import) == kFreeing) ||
          (decoder::releases_lock(call.op) && kind_of(block.import) == kLocking));
}

// Which waypoints lie close to a call that the thread has made at most a few times.
std::vector<bool> near_rare_calls(const std::vector<Waypoint>& waypoints) {
  constexpr size_t kSeldom = 4;
  constexpr size_t kClose = 6;
  std::map<uint64_t, size_t> counts;
  for (const Waypoint& waypoint : waypoints) ++counts[waypoint.return_address];
  std::vector<bool> is_near(waypoints.size() + kClose);
  for (size_t i = 0; i < waypoints.size(); ++i) {
    if (waypoints[i].return_address == 0 || counts[waypoints[i].return_address] > kSeldom) continue;
    for (size_t near = i - std::min(i, kClose); near <= i + kClose; ++near) is_near[near] = true;
  }
  return is_near;
}

class Matcher {
 public:
  Matcher(FlowGraph& graph, const decoder::Snapshot& snapshot, Budget& budget)
      : graph_(graph),
        space_(snapshot),
        budget_(budget),
        resolver_(graph, snapshot, budget),
        most_visits_(budget.visits.left() / kShare),
        most_blocks_(budget.blocks.left() / kShare) {}

  std::vector<PathStep> run(std::vector<Waypoint>& waypoints) {
    std::vector<Waypoint> kept{waypoints[0]};
    std::vector<Connection> links;
    const std::vector<bool> is_near_rare = near_rare_calls(waypoints);
    bool follows_gap = false;
    for (size_t i = 1; i < waypoints.size(); ++i) {
      Waypoint& waypoint = waypoints[i];
      const size_t left = waypoints.size() - 1 - i;
      const bool is_left_out = left > affordable_waypoints(is_near_rare[i]);
      waypoint.follows_gap |= follows_gap || is_left_out;
      const auto link = is_left_out ? std::nullopt
                        : left > 0  ? place(kept.back().blocks, waypoint, left)
                                    : place_last(kept.back(), waypoint);
      follows_gap = !link && waypoint.follows_gap;
      if (!link) continue;
      links.push_back(*link);
      kept.push_back(std::move(waypoint));
    }
    waypoints = std::move(kept);

    // Going backward rules out the places from which the later waypoints cannot be reached.
    std::vector<PathStep> steps(links.size());
    uint64_t end = format::kForever;
    for (size_t i = steps.size(); i-- > 0;) {
      if (visits_ > 4 * most_visits_ && i + kLastFew < steps.size()) links[i].kind = Kind::kSkipped;
      steps[i] = {paths_between(waypoints[i].blocks, waypoints[i + 1].blocks, links[i]),
                  {0, end = std::min(end, waypoints[i + 1].reached_by)},
                  links[i].kind >= Kind::kNone};
      if (!steps[i].paths->origins.empty()) waypoints[i].blocks = steps[i].paths->origins;
    }
    // A thread that is still inside its last recorded call has run nothing since.
    if (!steps.empty() && links.back().kind != Kind::kEmpty)
      add_path_down_the_stack(waypoints.end()[-2], waypoints.back(), steps.back());
    for (uint64_t i = 0, begin = 0; i < steps.size(); ++i) {
      begin = std::max(begin, waypoints[i].left_after);
      steps[i].time.begin = std::min(begin, steps[i].time.end);
    }
    budget_.visits.spend(visits_);
    return steps;
  }

 private:
  enum class Kind : uint8_t {
    kFound,
    kPastBarriers,  // only by passing a call of which the ring has no record
    kEmpty,         // the thread is still inside the last recorded call
    kOpenEnded,     // where the thread stands is unknown
    kNone,
    kSkipped,  // to stay within the budget
  };
  struct Connection {
    CallKinds barriers;
    Kind kind = Kind::kFound;
    auto operator<=>(const Connection&) const = default;
  };

  [[nodiscard]] size_t affordable_waypoints(bool is_rare) const {
    if (budget_.limits.is_past_deadline() || visits_ > 2 * most_visits_) return 1;
    if (visits_ > most_visits_ || graph_.size() > most_blocks_) return kLastFew;
    const bool is_short = visits_ > most_visits_ / 3 || graph_.size() > most_blocks_ / 3;
    return is_short && !is_rare ? kRecent : SIZE_MAX;
  }

  PathSearch search_for(CallKinds barriers) {
    graph_.allow_growth_to(std::min(graph_.size(), most_blocks_) + kLargestStep);
    return {[this](BlockId block) { return std::span<const BlockId>(graph_.next(block)); },
            [this, barriers](BlockId block) { return (graph_[block].kind & barriers) != 0; },
            kLargestStep};
  }

  const BlockIds& reachable(const BlockIds& from, CallKinds barriers) {
    const auto [entry, is_new] = reachable_.try_emplace({from, barriers});
    if (is_new) entry->second = search_for(barriers).reachable(from);
    // The backward pass will visit a new set a second time.
    visits_ += is_new ? 2 * entry->second.size() : entry->second.size() / 16;
    return entry->second;
  }

  [[nodiscard]] bool fits(BlockId id, const Waypoint& waypoint, size_t left) const {
    const BasicBlock& block = graph_[id];
    if (!waypoint.blocks.empty()) return id == waypoint.blocks[0];
    if (block.activation == nullptr) return false;
    if (waypoint.instruction != 0) {
      return waypoint.instruction >= block.activation->point.at(block.first).address() &&
             waypoint.instruction <= block.activation->point.at(block.last).address();
    }
    if (waypoint.return_address != 0)
      return block.return_address == waypoint.return_address &&
             (block.is_opaque || block.kind != 0 ||
              (!block.import.empty() && !space_.callee_of(block.activation->point.at(block.last))));
    constexpr size_t kCallsOfThreadExit = 6;
    return waypoint.call != nullptr &&
           is_made_for(block, *waypoint.call, left <= kCallsOfThreadExit);
  }

  // A lock wrapper has a copy for each of its callers, and the recorded return addresses tell them
  // apart. Where the code keeps no frame pointers, no copy fits better, and all stay.
  void keep_those_called_from(const std::vector<uint64_t>& return_addresses,
                              BlockIds& found) const {
    const auto links_that_fit = [&](BlockId id) {
      size_t count = 1;
      for (const x86::Point& call : graph_.callers_of(*graph_[id].activation)) {
        if (count == return_addresses.size() ||
            return_addresses[count] != call.module.bias + call.instruction().end())
          break;
        ++count;
      }
      return count;
    };
    size_t most = 0;
    for (const BlockId id : found) most = std::max(most, links_that_fit(id));
    std::erase_if(found, [&](BlockId id) { return links_that_fit(id) < most; });
  }

  std::optional<Connection> search(const BlockIds& from, Waypoint& waypoint, size_t left,
                                   int barriers) {
    const Connection link{static_cast<CallKinds>(barriers & kEveryKind)};
    BlockIds found;
    for (const BlockId block : reachable(from, link.barriers)) {
      if (fits(block, waypoint, left)) found.push_back(block);
    }
    if (found.empty()) return std::nullopt;
    if (waypoint.call != nullptr && found.size() > 1)
      keep_those_called_from(waypoint.call->return_addresses, found);
    std::ranges::sort(found);
    waypoint.blocks = std::move(found);
    return link;
  }

  // Tries the explanations that assume least first: a plain path, one that passes `free(NULL)`
  // (which is not recorded), one through an indirect call, one that passes other unrecorded calls,
  // and a gap.
  std::optional<Connection> place(const BlockIds& from, Waypoint& waypoint, size_t left) {
    if (!waypoint.follows_gap) {
      for (const int barriers : {int{waypoint.recorded}, waypoint.recorded & ~kFreeing}) {
        if (const auto link = search(from, waypoint, left, barriers)) return link;
      }
    }
    const auto call =
        waypoint.return_address != 0 ? space_.point_at(waypoint.return_address - 1) : std::nullopt;
    if (!call && waypoint.blocks.empty()) return std::nullopt;
    if (!waypoint.follows_gap) {
      const auto barriers = static_cast<CallKinds>(waypoint.recorded & ~kFreeing);
      for (const bool may_be_called_directly : {false, true}) {
        if (!call ||
            !resolver_.resolve(from, reachable(from, barriers), *call, may_be_called_directly))
          continue;
        reachable_.clear();
        if (const auto link = search(from, waypoint, left, barriers)) return link;
      }
      if (search(from, waypoint, left, waypoint.recorded & kThreading))
        return Connection{barriers, Kind::kPastBarriers};
    }
    if (call) waypoint.blocks = jump_to(*call, waypoint, left);
    return waypoint.blocks.empty() ? std::nullopt
                                   : std::optional(Connection{waypoint.recorded, Kind::kNone});
  }

  std::optional<Connection> place_last(const Waypoint& before, Waypoint& waypoint) {
    if (waypoint.blocks.empty()) {
      waypoint.blocks = before.blocks;
      return Connection{waypoint.recorded, Kind::kOpenEnded};
    }
    const bool is_still_there = before.may_be_unfinished && before.completion == nullptr &&
                                waypoint.may_be_unfinished &&
                                std::ranges::count(before.blocks, waypoint.blocks[0]) > 0;
    return is_still_there ? Connection{0, Kind::kEmpty} : place(before.blocks, waypoint, 0);
  }

  // The copies of a recorded call that lie on a path from a call on the stack to the last waypoint.
  BlockIds copies_on_the_path(const BlockIds& from, const Waypoint& call, const Waypoint& end) {
    BlockIds copies;
    for (const BlockId block : call.return_address != 0 ? reachable(from, 0) : BlockIds()) {
      if (fits(block, {.return_address = call.return_address}, 0)) copies.push_back(block);
    }
    return search_for(end.recorded).between(copies, end.blocks).origins;
  }

  // If `a` and `b` both call `lookup`, the last lock may have been placed in a's copy while the
  // thread stands in b's. No path joins them, but the stack still shows how the thread got there.
  void add_path_down_the_stack(const Waypoint& last_call, const Waypoint& end, PathStep& last) {
    if (end.blocks.size() != 1) return;
    BlockIds origin;
    for (const x86::Activation* inner = graph_[end.blocks[0]].activation;
         inner != nullptr && inner->callers.size() == 1 &&
         graph_.contains(*inner->callers[0].activation);
         inner = inner->callers[0].activation) {
      const BlockIds from{graph_.block_at(*inner->callers[0].activation, inner->callers[0].call)};
      if (std::ranges::count(reachable(from, end.recorded), end.blocks[0]) == 0) {
        if (BlockIds copies = copies_on_the_path(from, last_call, end); !copies.empty())
          origin = std::move(copies);
        break;
      }
      origin = from;
    }
    if (origin.empty()) return;
    const PathSet path = search_for(end.recorded).between(origin, end.blocks);
    if (std::ranges::all_of(path.occurrences, [&](const auto& entry) {
          return !entry.second.is_on_every_path || last.paths->occurrences.contains(entry.first);
        }))
      return;
    PathSet whole = *last.paths;
    uint32_t first = 0;
    for (const auto& [block, occurrence] : whole.occurrences)
      first = std::max(first, occurrence.order + 1);
    for (auto [block, occurrence] : path.occurrences) {
      occurrence.order += first;
      whole.occurrences.insert_or_assign(block, occurrence);
    }
    last.paths = std::make_shared<const PathSet>(std::move(whole));
  }

  // Places a waypoint that no path leads to: after lost calls, an exception or a signal.
  BlockIds jump_to(const x86::Point& wanted, const Waypoint& waypoint, size_t left) {
    BlockIds found = resolver_.find_anywhere(wanted);
    reachable_.clear();
    if (found.empty()) return {};
    // With `void release(T* t) { unlock(&t->m); }`, the record names the caller of `release`.
    Waypoint inner{.return_address = waypoint.return_address};
    if (!fits(found[0], waypoint, left) && search(found, inner, left, 0)) found = inner.blocks;
    std::ranges::sort(found);
    return found;
  }

  std::shared_ptr<const PathSet> paths_between(const BlockIds& from, const BlockIds& to,
                                               Connection link) {
    std::shared_ptr<const PathSet>& known = path_sets_[{from, to, link}];
    if (known) return known;
    if (link.kind <= Kind::kPastBarriers) visits_ += reachable(from, link.barriers).size();
    PathSet paths;
    if (link.kind == Kind::kFound) {
      paths = search_for(link.barriers).between(from, to);
    } else if (link.kind == Kind::kPastBarriers) {
      // Some record is missing, but not all are. So of what lies past a barrier, only the code on
      // every path is kept.
      paths = search_for(link.barriers & kThreading).between(from, to);
      const BlockIds& near = reachable(from, link.barriers);
      const std::set<BlockId> is_near(near.begin(), near.end());
      std::erase_if(paths.occurrences, [&](const auto& entry) {
        return !entry.second.is_on_every_path && !is_near.contains(entry.first);
      });
    } else if (link.kind == Kind::kEmpty) {
      paths.origins = to;
    } else if (link.kind != Kind::kSkipped) {
      for (const BlockId block : reachable(from, link.barriers))
        paths.occurrences.emplace(
            block,
            PathSet::Occurrence{static_cast<uint32_t>(paths.occurrences.size()), false, true});
    }
    return known = std::make_shared<const PathSet>(std::move(paths));
  }

  FlowGraph& graph_;
  const x86::AddressSpace& space_;
  Budget& budget_;
  IndirectCallResolver resolver_;
  size_t most_visits_;
  size_t most_blocks_;
  std::map<std::pair<BlockIds, CallKinds>, BlockIds> reachable_;
  std::map<std::tuple<BlockIds, BlockIds, Connection>, std::shared_ptr<const PathSet>> path_sets_;
  size_t visits_ = 0;
};

}  // namespace

std::vector<PathStep> match(FlowGraph& graph, const decoder::Snapshot& snapshot,
                            std::vector<Waypoint>& waypoints, Budget& budget) {
  return Matcher(graph, snapshot, budget).run(waypoints);
}

}  // namespace ptmon::inference::paths
