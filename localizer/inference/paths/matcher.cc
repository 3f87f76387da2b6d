#include "localizer/inference/paths/matcher.h"

#include <set>

#include "localizer/inference/paths/grafter.h"

namespace ptmon::inference::paths {
namespace {

using format::SyncOp;
using Pieces = std::vector<PieceId>;

constexpr size_t kLargestStep = 6'000;  // in pieces
// The latest anchors matter most, and those on a path that the thread seldom takes. So a thread
// that has used a third of its share of the budget skips the others, and one that has used it all
// skips to its last few.
constexpr size_t kShare = 5;
constexpr size_t kRecent = 128;
constexpr size_t kLastFew = 16;

// libstdc++ makes these calls for the program. Any other is a tail call by the thread's routine.
bool is_made_for(const Piece& piece, const decoder::Call& call, bool is_near_end) {
  if (piece.import.starts_with("_ZNSt")) {
    return (call.op == SyncOp::kCreate && starts_thread(piece.import)) ||
           (call.op == SyncOp::kJoin && joins_thread(piece.import)) ||
           (call.op == SyncOp::kCondWait && awaits_thread(piece.import)) ||
           (call.op == SyncOp::kCondSignal && piece.import.find("notify") != piece.import.npos &&
            piece.import.starts_with("_ZNSt18condition_variable"));
  }
  return is_near_end && piece.return_address == 0 &&
         ((call.op == SyncOp::kFree && kind_of(piece.import) == kFreeing) ||
          (decoder::releases_lock(call.op) && kind_of(piece.import) == kLocking));
}

// Which anchors lie close to a call that the thread has made at most a few times.
std::vector<bool> near_rare_calls(const std::vector<Anchor>& anchors) {
  constexpr size_t kSeldom = 4;
  constexpr size_t kClose = 6;
  std::map<uint64_t, size_t> counts;
  for (const Anchor& anchor : anchors) ++counts[anchor.return_address];
  std::vector<bool> is_near(anchors.size() + kClose);
  for (size_t i = 0; i < anchors.size(); ++i) {
    if (anchors[i].return_address == 0 || counts[anchors[i].return_address] > kSeldom) continue;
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
        grafter_(graph, snapshot, budget),
        most_visits_(budget.visits.left() / kShare),
        most_pieces_(budget.pieces.left() / kShare) {}

  std::vector<Step> run(std::vector<Anchor>& anchors) {
    std::vector<Anchor> kept{anchors[0]};
    std::vector<Link> links;
    const std::vector<bool> is_near_rare = near_rare_calls(anchors);
    bool follows_gap = false;
    for (size_t i = 1; i < anchors.size(); ++i) {
      Anchor& anchor = anchors[i];
      const size_t left = anchors.size() - 1 - i;
      const bool is_left_out = left > affordable_anchors(is_near_rare[i]);
      anchor.follows_gap |= follows_gap || is_left_out;
      const auto link = is_left_out ? std::nullopt
                        : left > 0  ? place(kept.back().pieces, anchor, left)
                                    : place_last(kept.back(), anchor);
      follows_gap = !link && anchor.follows_gap;
      if (!link) continue;
      links.push_back(*link);
      kept.push_back(std::move(anchor));
    }
    anchors = std::move(kept);

    // Going backward rules out the places from which the later anchors cannot be reached.
    std::vector<Step> steps(links.size());
    uint64_t end = format::kForever;
    for (size_t i = steps.size(); i-- > 0;) {
      if (visits_ > 4 * most_visits_ && i + kLastFew < steps.size()) links[i].way = Way::kSkipped;
      steps[i] = {span_of(anchors[i].pieces, anchors[i + 1].pieces, links[i]),
                  {0, end = std::min(end, anchors[i + 1].reached_by)},
                  links[i].way >= Way::kNone};
      if (!steps[i].span->origins.empty()) anchors[i].pieces = steps[i].span->origins;
    }
    if (!steps.empty()) add_way_down_the_stack(anchors.end()[-2], anchors.back(), steps.back());
    for (uint64_t i = 0, begin = 0; i < steps.size(); ++i) {
      begin = std::max(begin, anchors[i].left_after);
      steps[i].time.begin = std::min(begin, steps[i].time.end);
    }
    budget_.visits.spend(visits_);
    return steps;
  }

 private:
  enum class Way : uint8_t { kFound, kPastBarriers, kEmpty, kOpenEnded, kNone, kSkipped };
  struct Link {
    CallKinds barriers;
    Way way = Way::kFound;
    auto operator<=>(const Link&) const = default;
  };

  [[nodiscard]] size_t affordable_anchors(bool is_rare) const {
    if (budget_.limits.is_past_deadline() || visits_ > 2 * most_visits_) return 1;
    if (visits_ > most_visits_ || graph_.size() > most_pieces_) return kLastFew;
    const bool is_short = visits_ > most_visits_ / 3 || graph_.size() > most_pieces_ / 3;
    return is_short && !is_rare ? kRecent : SIZE_MAX;
  }

  Ways ways(CallKinds barriers) {
    graph_.allow_growth_to(std::min(graph_.size(), most_pieces_) + kLargestStep);
    return {[this](PieceId piece) { return std::span<const PieceId>(graph_.next(piece)); },
            [this, barriers](PieceId piece) { return (graph_[piece].kind & barriers) != 0; },
            kLargestStep};
  }

  const Pieces& reachable(const Pieces& from, CallKinds barriers) {
    const auto [entry, is_new] = reachable_.try_emplace({from, barriers});
    if (is_new) entry->second = ways(barriers).reachable(from);
    // A new one will be gone through again, backward.
    visits_ += is_new ? 2 * entry->second.size() : entry->second.size() / 16;
    return entry->second;
  }

  [[nodiscard]] bool fits(PieceId id, const Anchor& anchor, size_t left) const {
    const Piece& piece = graph_[id];
    if (!anchor.pieces.empty()) return id == anchor.pieces[0];
    if (piece.activation == nullptr) return false;
    if (anchor.instruction != 0) {
      return anchor.instruction >= piece.activation->point.at(piece.first).address() &&
             anchor.instruction <= piece.activation->point.at(piece.last).address();
    }
    if (anchor.return_address != 0)
      return piece.return_address == anchor.return_address &&
             (piece.is_opaque || piece.kind != 0 ||
              (!piece.import.empty() && !space_.callee_of(piece.activation->point.at(piece.last))));
    constexpr size_t kCallsOfThreadExit = 6;
    return anchor.call != nullptr && is_made_for(piece, *anchor.call, left <= kCallsOfThreadExit);
  }

  // Where the code keeps no frame pointers, none of them fits, and all stay.
  void keep_those_called_from(const std::vector<uint64_t>& return_addresses, Pieces& found) const {
    const auto links_that_fit = [&](PieceId id) {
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
    for (const PieceId id : found) most = std::max(most, links_that_fit(id));
    std::erase_if(found, [&](PieceId id) { return links_that_fit(id) < most; });
  }

  std::optional<Link> search(const Pieces& from, Anchor& anchor, size_t left, int barriers) {
    const Link link{static_cast<CallKinds>(barriers & kEveryKind)};
    Pieces found;
    for (const PieceId piece : reachable(from, link.barriers)) {
      if (fits(piece, anchor, left)) found.push_back(piece);
    }
    if (found.empty()) return std::nullopt;
    if (anchor.call != nullptr && found.size() > 1)
      keep_those_called_from(anchor.call->return_addresses, found);
    std::sort(found.begin(), found.end());
    anchor.pieces = std::move(found);
    return link;
  }

  // The explanation that assumes least comes first.
  std::optional<Link> place(const Pieces& from, Anchor& anchor, size_t left) {
    if (!anchor.follows_gap) {
      for (const int barriers : {int{anchor.recorded}, anchor.recorded & ~kFreeing}) {
        if (const auto link = search(from, anchor, left, barriers)) return link;
      }
    }
    const auto call =
        anchor.return_address != 0 ? space_.point_at(anchor.return_address - 1) : std::nullopt;
    if (!call && anchor.pieces.empty()) return std::nullopt;
    if (!anchor.follows_gap) {
      const auto barriers = static_cast<CallKinds>(anchor.recorded & ~kFreeing);
      for (const bool may_be_called_directly : {false, true}) {
        if (!call ||
            !grafter_.graft(from, reachable(from, barriers), *call, may_be_called_directly))
          continue;
        reachable_.clear();
        if (const auto link = search(from, anchor, left, barriers)) return link;
      }
      if (search(from, anchor, left, anchor.recorded & kThreading))
        return Link{barriers, Way::kPastBarriers};
    }
    if (call) anchor.pieces = jump_to(*call, anchor, left);
    return anchor.pieces.empty() ? std::nullopt : std::optional(Link{anchor.recorded, Way::kNone});
  }

  std::optional<Link> place_last(const Anchor& before, Anchor& anchor) {
    if (anchor.pieces.empty()) {
      anchor.pieces = before.pieces;
      return Link{anchor.recorded, Way::kOpenEnded};
    }
    const bool is_still_there =
        before.may_be_unfinished && before.completion == nullptr && anchor.may_be_unfinished &&
        std::find(before.pieces.begin(), before.pieces.end(), anchor.pieces[0]) !=
            before.pieces.end();
    return is_still_there ? Link{0, Way::kEmpty} : place(before.pieces, anchor, 0);
  }

  // The copies of a recorded call that lie on a way from a call on the stack to the thread's end.
  Pieces copies_on_the_way(const Pieces& from, const Anchor& call, const Anchor& end) {
    Pieces copies;
    for (const PieceId piece : call.return_address != 0 ? reachable(from, 0) : Pieces()) {
      if (fits(piece, {.return_address = call.return_address}, 0)) copies.push_back(piece);
    }
    return ways(end.recorded).between(copies, end.pieces).origins;
  }

  // The last call may have been placed in another copy of its function, from which no way leads
  // to the thread's end. The stack still shows how the thread has got there.
  void add_way_down_the_stack(const Anchor& last_call, const Anchor& end, Step& last) {
    if (end.pieces.size() != 1) return;
    Pieces origin;
    for (const x86::Activation* inner = graph_[end.pieces[0]].activation;
         inner != nullptr && inner->callers.size() == 1 &&
         graph_.contains(*inner->callers[0].activation);
         inner = inner->callers[0].activation) {
      const Pieces from{graph_.piece_at(*inner->callers[0].activation, inner->callers[0].call)};
      if (std::ranges::count(reachable(from, end.recorded), end.pieces[0]) == 0) {
        if (Pieces copies = copies_on_the_way(from, last_call, end); !copies.empty())
          origin = std::move(copies);
        break;
      }
      origin = from;
    }
    if (origin.empty()) return;
    const Span way = ways(end.recorded).between(origin, end.pieces);
    if (std::ranges::all_of(way.places, [&](const auto& entry) {
          return !entry.second.is_on_every_way || last.span->places.contains(entry.first);
        }))
      return;
    Span whole = *last.span;
    uint32_t first = 0;
    for (const auto& [piece, place] : whole.places) first = std::max(first, place.order + 1);
    for (auto [piece, place] : way.places) {
      place.order += first;
      whole.places.insert_or_assign(piece, place);
    }
    last.span = std::make_shared<const Span>(std::move(whole));
  }

  // After lost calls, an exception or a signal.
  Pieces jump_to(const x86::Point& wanted, const Anchor& anchor, size_t left) {
    Pieces found = grafter_.find_anywhere(wanted);
    reachable_.clear();
    if (found.empty()) return {};
    // The record may be of a tail call inside the callee.
    Anchor inner{.return_address = anchor.return_address};
    if (!fits(found[0], anchor, left) && search(found, inner, left, 0)) found = inner.pieces;
    std::sort(found.begin(), found.end());
    return found;
  }

  std::shared_ptr<const Span> span_of(const Pieces& from, const Pieces& to, Link link) {
    std::shared_ptr<const Span>& known = spans_[{from, to, link}];
    if (known) return known;
    if (link.way <= Way::kPastBarriers) visits_ += reachable(from, link.barriers).size();
    Span span;
    if (link.way == Way::kFound) {
      span = ways(link.barriers).between(from, to);
    } else if (link.way == Way::kPastBarriers) {
      // Some record is missing, but that does not make every other call unrecorded too.
      span = ways(link.barriers & kThreading).between(from, to);
      const Pieces& near = reachable(from, link.barriers);
      const std::set<PieceId> is_near(near.begin(), near.end());
      std::erase_if(span.places, [&](const auto& entry) {
        return !entry.second.is_on_every_way && !is_near.contains(entry.first);
      });
    } else if (link.way == Way::kEmpty) {
      span.origins = to;
    } else if (link.way != Way::kSkipped) {
      for (const PieceId piece : reachable(from, link.barriers))
        span.places.emplace(piece,
                            Span::Place{static_cast<uint32_t>(span.places.size()), false, true});
    }
    return known = std::make_shared<const Span>(std::move(span));
  }

  FlowGraph& graph_;
  const x86::AddressSpace& space_;
  Budget& budget_;
  Grafter grafter_;
  size_t most_visits_;
  size_t most_pieces_;
  std::map<std::pair<Pieces, CallKinds>, Pieces> reachable_;
  std::map<std::tuple<Pieces, Pieces, Link>, std::shared_ptr<const Span>> spans_;
  size_t visits_ = 0;
};

}  // namespace

std::vector<Step> match(FlowGraph& graph, const decoder::Snapshot& snapshot,
                        std::vector<Anchor>& anchors, Budget& budget) {
  return Matcher(graph, snapshot, budget).run(anchors);
}

}  // namespace ptmon::inference::paths
