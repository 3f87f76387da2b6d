#include "lab/isolate/reordering.h"

#include "lab/predict/ordering.h"

namespace ptmon::lab {
namespace {

using format::RootCause;

// The uses of the location around its definition.
struct Neighbours {
  uint32_t own_before = kNoEvent;
  uint32_t remote_before = kNoEvent;
  uint32_t remote_after = kNoEvent;  // that sees it
};

Neighbours neighbours_of(const Trace& trace, uint32_t write, const Corruption& corruption) {
  Neighbours found;
  for (const uint32_t use : trace.variables().uses_that_overlap(write)) {
    const Event& event = trace[use];
    const bool is_there =
        event.action == Action::kFree || (event.address < corruption.address + corruption.size &&
                                          corruption.address < event.address + event.size);
    if (!is_there || use == write) continue;
    const bool is_own = event.thread == trace[write].thread;
    if (use < write) {
      (is_own ? found.own_before : found.remote_before) = use;
    } else if (!is_own && found.remote_after == kNoEvent &&
               (event.reads() || trace[write].action == Action::kFree)) {
      found.remote_after = use;
    }
  }
  return found;
}

class Reorderer {
 public:
  Reorderer(Trials& trials, const Failure& failure,
            const std::function<bool(const Outcome&)>& is_avoided)
      : trials_(trials),
        failure_(failure),
        trace_(failure.trace),
        ordering_(trace_, {}),
        is_avoided_(is_avoided) {}

  // Moves the remote access before the pair, and then after it.
  std::optional<OrderVerdict> judge_triple(uint32_t first, uint32_t remote, uint32_t second) {
    if (first >= remote || remote >= second || second == kNoEvent ||
        trace_[first].thread != trace_[second].thread) {
      return {};
    }
    const bool helps_before = swap(first, remote).avoids;
    const bool helps_after = swap(remote, second).avoids;
    if (!helps_before && !helps_after) return {};
    return verdict(helps_before && helps_after ? RootCause::kAtomicity : RootCause::kOrder,
                   {first, remote, second});
  }

  std::optional<OrderVerdict> judge_pair(uint32_t first, uint32_t then) {
    if (first == kNoEvent || then == kNoEvent) return {};
    const Swapped swapped = swap(first, then);
    if (swapped.avoids) return verdict(RootCause::kOrder, {first, then});
    if (swapped.changes_a_value && !trace_.locks().have_common_lock(first, then))
      return verdict(RootCause::kRace, {first, then});
    return {};
  }

 private:
  struct Swapped {
    bool avoids = false;
    bool changes_a_value = false;
  };

  Swapped swap(uint32_t first, uint32_t then) {
    const auto [known, is_new] = swaps_.try_emplace({first, then});
    if (!is_new || !is_step(trace_[first]) || !is_step(trace_[then]) ||
        !ordering_.are_concurrent(first, then)) {
      return known->second;
    }
    const Trace other = trials_.run(schedule_with_pause(failure_, trace_.locks().gate(first, then),
                                                        {.until = trace_.step(then)}));
    const uint32_t new_first = other.find(trace_.step(first));
    const uint32_t new_then = other.find(trace_.step(then));
    // Synchronization that no hook sees may have kept the order.
    if (new_then >= new_first) return {};
    const auto differs = [&](uint32_t old, uint32_t now) {
      return now != kNoEvent && trace_[old].has(Event::kHasValue) &&
             other[now].has(Event::kHasValue) && trace_[old].value != other[now].value;
    };
    return known->second = {is_avoided_(other.run().outcome),
                            differs(first, new_first) || differs(then, new_then)};
  }

  [[nodiscard]] OrderVerdict verdict(RootCause cause,
                                     std::initializer_list<uint32_t> events) const {
    OrderVerdict result{cause, {}};
    for (const uint32_t event : events)
      result.accesses.push_back({trace_.step(event), trace_[event]});
    return result;
  }

  Trials& trials_;
  const Failure& failure_;
  const Trace& trace_;
  Ordering ordering_;
  const std::function<bool(const Outcome&)>& is_avoided_;
  std::map<std::pair<uint32_t, uint32_t>, Swapped> swaps_;
};

}  // namespace

uint32_t event_of(const Trace& trace, const Definition& definition) {
  // An access is logged just before stepping sees it, and a free just after.
  if (definition.kind == Definition::Kind::kFree) {
    for (uint32_t index = definition.event; index < trace.size(); ++index) {
      if (trace[index].thread == definition.thread && trace[index].action == Action::kFree)
        return index;
    }
  }
  const uint32_t index = definition.event - 1;
  return definition.kind == Definition::Kind::kStore && index < trace.size() &&
                 trace[index].site == definition.site && trace[index].thread == definition.thread
             ? index
             : kNoEvent;
}

std::optional<OrderVerdict> try_other_orders(
    Trials& trials, const Failure& failure, const Corruption& corruption,
    const std::function<bool(const Outcome&)>& is_avoided) {
  const Trace& trace = failure.trace;
  const uint32_t write = event_of(trace, corruption.definition);
  if (write == kNoEvent) return {};
  const auto [own_before, remote_before, remote_after] = neighbours_of(trace, write, corruption);
  Reorderer reorderer(trials, failure, is_avoided);
  std::optional<OrderVerdict> verdict;
  // Of three writes, or two reads and a write, some serial order has the same effect.
  if (own_before != kNoEvent && remote_before != kNoEvent &&
      changes_memory(trace[own_before]) != changes_memory(trace[remote_before])) {
    verdict = reorderer.judge_triple(own_before, remote_before, write);
  }
  if (!verdict) verdict = reorderer.judge_triple(remote_before, write, remote_after);
  if (!verdict) verdict = reorderer.judge_pair(remote_before, write);
  if (!verdict) verdict = reorderer.judge_pair(write, remote_after);
  return verdict;
}

}  // namespace ptmon::lab
