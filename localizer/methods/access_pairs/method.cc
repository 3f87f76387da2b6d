#include "localizer/methods/access_pairs/method.h"

#include <algorithm>
#include <map>
#include <set>

#include "localizer/methods/access_pairs/procedures.h"

namespace ptmon::localizer {
namespace {

constexpr EventIndex kNever = FailedRun::kNever;

// Turns the candidates of the three procedures into findings.
class Completer {
 public:
  Completer(const FailedRun& failed, const Comparison& comparison)
      : failed_(failed), comparison_(comparison) {}

  [[nodiscard]] Finding finding_of(const Candidate& candidate) const {
    std::vector<Order> orders = candidate.orders;
    Finding finding = propose(Method::kAccessPairs, failed_.timeline().dump, complete(orders));
    finding.relevance = candidate.relevance;
    finding.passing.were_sampled = candidate.witnesses.whole == 0;
    finding.passing.witnesses =
        finding.passing.were_sampled ? candidate.witnesses.sampled : candidate.witnesses.whole;

    finding.accesses.clear();
    std::set<EventIndex> events;
    for (const Order& order : orders) events.insert({order.first, order.second});
    events.erase(kNever);
    for (const EventIndex index : events) finding.accesses.push_back(access(index));
    for (const Order& order : orders) {
      if (order.unrun) finding.accesses.push_back(*order.unrun);
    }
    add_passing_runs(finding, events);
    return finding;
  }

 private:
  [[nodiscard]] Access access(EventIndex index) const {
    return access_of(failed_.timeline(), failed_.event(index));
  }
  [[nodiscard]] Access second_of(const Order& order) const {
    return order.unrun ? *order.unrun : access(order.second);
  }

  // A single order may turn out to be half of an interruption, and is then given its other half.
  Interleaving complete(std::vector<Order>& orders) const {
    const auto first = [&](size_t order) { return access(orders[order].first); };
    if (orders.size() == 2)
      return {Pattern::kCouple, {first(0), second_of(orders[0]), first(1), second_of(orders[1])}};
    if (complete_interruption(orders))
      return {Pattern::kInterruptedPair, {first(0), first(1), second_of(orders[1])}};
    return {Pattern::kPair, {first(0), second_of(orders[0])}};
  }

  // The same thread's neighbouring access to the object.
  [[nodiscard]] EventIndex own_neighbour(EventIndex index, ptrdiff_t direction) const {
    const auto all = failed_.accesses_to(failed_.event(index).object);
    ptrdiff_t position = std::lower_bound(all.begin(), all.end(), index) - all.begin();
    for (position += direction; position >= 0 && position < std::ssize(all);
         position += direction) {
      const EventIndex other = all[static_cast<size_t>(position)];
      if (failed_.event(other).thread == failed_.event(index).thread) return other;
    }
    return kNever;
  }

  // A pair that only the failed run has, between two given threads and with a given end.
  [[nodiscard]] std::optional<Order> novel_pair(EventIndex head, EventIndex from, EventIndex to,
                                                ThreadId head_thread, ThreadId tail_thread) const {
    const auto pairs = failed_.pairs();
    auto pair = std::partition_point(pairs.begin(), pairs.end(),
                                     [&](const AccessPair& known) { return known.tail < from; });
    for (; pair != pairs.end() && pair->tail <= to; ++pair) {
      if ((head == kNever || pair->head == head) && failed_.could_be_reversed(*pair) &&
          failed_.event(pair->head).thread == head_thread &&
          failed_.event(pair->tail).thread == tail_thread &&
          witnesses_of_absence(failed_, comparison_, static_cast<size_t>(pair - pairs.begin()))) {
        return Order{pair->head, pair->tail};
      }
    }
    return std::nullopt;
  }

  // Finds the other half of "one thread's two accesses with another's in between".
  bool complete_interruption(std::vector<Order>& orders) const {
    const Order order = orders[0];
    if (order.second == kNever) return false;
    const Event& head = failed_.event(order.first);
    const Event& tail = failed_.event(order.second);
    if (const EventIndex next = own_neighbour(order.first, 1); next != kNever) {
      const auto back = novel_pair(kNever, next, next, tail.thread, head.thread);
      if (back && (back->first >= order.second) &&
          (writes(tail.op) || writes(failed_.event(next).op))) {
        orders.push_back(*back);
        return true;
      }
    }
    if (const EventIndex previous = own_neighbour(order.second, -1); previous != kNever) {
      if (const auto into = novel_pair(previous, previous, order.first, tail.thread, head.thread)) {
        orders.insert(orders.begin(), *into);
        return true;
      }
    }
    // A read between two writes, of which the failure may have prevented the second.
    if (head.op != Op::kWrite || tail.op != Op::kRead) return false;
    const auto late = find_missed_write(failed_, comparison_, order.second, key_of(head));
    if (!late || second_of(*late).thread != head.thread) return false;
    orders.push_back(*late);
    return true;
  }

  // The two commonest orders that the passing runs have instead.
  void add_passing_runs(Finding& finding, const std::set<EventIndex>& events) const {
    std::map<AccessKey, Access> accesses;
    for (const Access& access : finding.accesses)
      accesses.emplace(key_of(access.site, access.original_op), access);
    std::vector<PassingEvidence::Order>& orders = finding.passing.instead;
    std::set<AccessKey> tails;
    for (const EventIndex index : events) {
      const AccessKey tail = key_of(failed_.event(index));
      if (!tails.insert(tail).second) continue;
      for (const MissingPair& pair : comparison_.missing_with_tail(tail)) {
        const auto head = accesses.find(pair.head_key);
        if (head == accesses.end()) continue;
        orders.push_back({head->second, access(index), comparison_.missing_in.count(pair.row)});
        orders.back().first.original_op = pair.head_op;
      }
    }
    std::ranges::stable_sort(orders, std::greater(), &PassingEvidence::Order::runs);
    orders.resize(std::min<size_t>(orders.size(), 2));
  }

  const FailedRun& failed_;
  const Comparison& comparison_;
};

}  // namespace

std::vector<Finding> find_by_access_pairs(const AnalyzedRun& failed, const PassingRuns& passing) {
  const FailedRun run(failed);
  if (run.pairs().empty() || passing.count == 0) return {};
  const Comparison comparison(run, passing);

  std::vector<Candidate> candidates = procedure_one(run, comparison);
  for (Candidate& candidate : procedure_two(run, comparison))
    candidates.push_back(std::move(candidate));
  // Couples are the weakest evidence, so they count only where they are closer to the failure.
  Relevance best = Relevance::kUnrelated;
  for (const Candidate& candidate : candidates) best = std::min(best, candidate.relevance);
  for (Candidate& candidate : procedure_three(run, comparison)) {
    if (candidate.relevance < best) candidates.push_back(std::move(candidate));
  }
  std::ranges::stable_sort(candidates, {}, &Candidate::relevance);

  const Completer completer(run, comparison);
  std::vector<Finding> findings;
  findings.reserve(candidates.size());
  for (const Candidate& candidate : candidates) findings.push_back(completer.finding_of(candidate));
  return findings;
}

}  // namespace ptmon::localizer
