#include "localizer/methods/access_pairs/method.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <map>
#include <set>

#include "localizer/methods/access_pairs/procedures.h"

namespace ptmon::localizer {
namespace {

constexpr EventIndex kNever = FailedRun::kNever;

// Turns suspects into findings: completes the interleaving, names its kind, and words it.
class Explainer {
 public:
  Explainer(const Catalog& catalog, const FailedRun& failed, const Comparison& comparison)
      : catalog_(catalog), failed_(failed), comparison_(comparison) {}

  Finding explain(const Suspect& suspect) {
    Finding finding;
    finding.methods = {std::string(kAccessPairsMethod)};
    finding.dump = failed_.timeline().dump;
    finding.relevance = suspect.relevance;
    finding.witnesses_were_sampled = suspect.witnesses.whole == 0;
    finding.witnesses =
        finding.witnesses_were_sampled ? suspect.witnesses.sampled : suspect.witnesses.whole;

    std::vector<Order> orders = suspect.orders;
    if (orders.size() == 2) {
      finding.kind = Kind::kMultiVariable;
      finding.what_went_wrong =
          as_sentence(fmt::format("{}, but {}", in_words(orders[0]), in_words(orders[1])));
    } else if (complete_interruption(orders)) {
      finding.kind = Kind::kAtomicityViolation;
      finding.what_went_wrong = as_sentence(interruption_in_words(orders[0], orders[1]));
    } else {
      finding.what_went_wrong = as_sentence(in_words(orders[0]));
    }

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

  [[nodiscard]] std::string in_words(const Order& order) const {
    return fmt::format("{} before {}", describe(catalog_, access(order.first)),
                       describe(catalog_, second_of(order), true));
  }

  [[nodiscard]] std::string interruption_in_words(const Order& into, const Order& back) const {
    const Access first = access(into.first);
    const Access last = second_of(back);
    return fmt::format("{}, between thread {}'s {} at {} and its {} at {}",
                       describe(catalog_, access(back.first)), first.thread,
                       name_of(first.original_op), catalog_.position(first.site),
                       name_of(last.original_op), catalog_.position(last.site));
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
    const auto late = find_late_write(failed_, comparison_, order.second, key_of(head));
    if (!late || second_of(*late).thread != head.thread) return false;
    orders.push_back(*late);
    return true;
  }

  // The two commonest orders that the passing runs have instead.
  void add_passing_runs(Finding& finding, const std::set<EventIndex>& events) const {
    struct Seen {
      size_t runs;
      Access head;
      Access tail;
    };
    std::map<AccessKey, Access> accesses;
    for (const Access& access : finding.accesses)
      accesses.emplace(key_of(access.site, access.original_op), access);
    std::vector<Seen> orders;
    std::set<AccessKey> tails;
    for (const EventIndex index : events) {
      const AccessKey tail = key_of(failed_.event(index));
      if (!tails.insert(tail).second) continue;
      for (const MissingPair& pair : comparison_.missing_with_tail(tail)) {
        const auto head = accesses.find(pair.head_key);
        if (head == accesses.end()) continue;
        orders.push_back({comparison_.missing_in.count(pair.row), head->second, access(index)});
        orders.back().head.original_op = pair.head_op;
      }
    }
    std::stable_sort(orders.begin(), orders.end(),
                     [](const Seen& a, const Seen& b) { return a.runs > b.runs; });
    orders.resize(std::min<size_t>(orders.size(), 2));

    std::vector<std::string> words;
    for (const auto& [runs, head, tail] : orders) {
      words.push_back(
          fmt::format("{} came before {} in {}", mention(catalog_, head.original_op, head.site),
                      mention(catalog_, tail.original_op, tail.site), counted(runs, "run")));
      // One site in two threads would be drawn in one lane.
      if (head.thread != tail.thread) finding.passing_orders.emplace_back(head, tail);
    }
    finding.in_passing_runs = fmt::format(
        "This order is in none of the {} that {}.", counted(finding.witnesses, "passing run"),
        finding.witnesses_were_sampled ? "sampled these accesses" : "watched for it");
    if (!words.empty())
      finding.in_passing_runs += fmt::format(" Instead, {}.", fmt::join(words, ", and "));
  }

  const Catalog& catalog_;
  const FailedRun& failed_;
  const Comparison& comparison_;
};

}  // namespace

std::vector<Finding> find_by_access_pairs(const Catalog& catalog, const AnalyzedRun& failed,
                                          const PassingRuns& passing) {
  const FailedRun run(failed);
  if (run.pairs().empty() || passing.count == 0) return {};
  const Comparison comparison(run, passing);

  std::vector<Suspect> suspects = procedure_one(run, comparison);
  for (Suspect& suspect : procedure_two(run, comparison)) suspects.push_back(std::move(suspect));
  // Couples are the weakest evidence, so they count only where they are closer to the failure.
  Relevance best = Relevance::kUnrelated;
  for (const Suspect& suspect : suspects) best = std::min(best, suspect.relevance);
  for (Suspect& suspect : procedure_three(run, comparison)) {
    if (suspect.relevance < best) suspects.push_back(std::move(suspect));
  }
  std::stable_sort(suspects.begin(), suspects.end(),
                   [](const Suspect& a, const Suspect& b) { return a.relevance < b.relevance; });

  Explainer explainer(catalog, run, comparison);
  std::vector<Finding> findings;
  findings.reserve(suspects.size());
  for (const Suspect& suspect : suspects) findings.push_back(explainer.explain(suspect));
  return findings;
}

}  // namespace ptmon::localizer
