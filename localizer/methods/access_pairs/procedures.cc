#include "localizer/methods/access_pairs/procedures.h"

#include <algorithm>

namespace ptmon::localizer {
namespace {

constexpr EventIndex kNever = FailedRun::kNever;
constexpr size_t kMostCandidates = 64;

PairShape shape_of(const FailedRun& failed, const AccessPair& pair) {
  // The rings see a free, so it needs no probe.
  const bool needs_probe =
      pair.head != AccessPair::kInitialValue && failed.event(pair.head).op != Op::kFree;
  return {head_key(failed.timeline(), pair),
          needs_probe ? failed.event(pair.head).instruction : kNoSite, failed.event(pair.tail),
          failed.location(pair.tail)};
}

bool are_enough(const Witnesses& witnesses, Relevance relevance) {
  if (relevance <= Relevance::kInSlice) return witnesses.whole + witnesses.sampled > 0;
  return relevance == Relevance::kPlanned && witnesses.whole > 0;
}

EventIndex occurrence(const Candidate& candidate) {
  EventIndex last = 0;
  for (const Order& order : candidate.orders)
    last = std::max(last, order.second != kNever ? order.second : order.first);
  return last;
}

void sort_and_trim(std::vector<Candidate>& candidates) {
  std::ranges::stable_sort(candidates, [](const Candidate& a, const Candidate& b) {
    return std::tuple(a.relevance, a.level, occurrence(a)) <
           std::tuple(b.relevance, b.level, occurrence(b));
  });
  if (candidates.size() > kMostCandidates)
    candidates.erase(candidates.begin() + kMostCandidates, candidates.end());
}

// For each pair that only the failed run has, its most relevant instance and then its first.
std::vector<uint32_t> novel_pairs(const FailedRun& failed, const Comparison& comparison,
                                  bool reversible) {
  std::vector<uint32_t> novel;
  for (uint32_t index = 0; index < failed.pairs().size(); ++index) {
    if (witnesses_of_absence(failed, comparison, index) &&
        failed.could_be_reversed(failed.pairs()[index]) == reversible) {
      novel.push_back(index);
    }
  }
  std::ranges::stable_sort(novel, [&](uint32_t a, uint32_t b) {
    return failed.relevance(failed.pairs()[a].tail) < failed.relevance(failed.pairs()[b].tail);
  });
  std::vector<bool> taken(failed.distinct_pairs());
  std::erase_if(novel, [&](uint32_t index) {
    const bool repeat = taken[failed.id_of(index)];
    taken[failed.id_of(index)] = true;
    return repeat;
  });
  return novel;
}

// If one pair lies inside another between the same threads, it forces the outer one. Were the inner
// one the bug, the outer one would also be in some passing run. So the inner one goes.
void drop_predictors(const FailedRun& failed, std::vector<uint32_t>& novel) {
  const auto group = [&](uint32_t index) {
    const AccessPair& pair = failed.pairs()[index];
    return std::tuple(failed.relevance(pair.tail), failed.event(pair.head).thread,
                      failed.event(pair.tail).thread);
  };
  std::ranges::sort(novel, [&](uint32_t a, uint32_t b) {
    return std::tuple(group(a), failed.pairs()[a].head, failed.pairs()[b].tail) <
           std::tuple(group(b), failed.pairs()[b].head, failed.pairs()[a].tail);
  });
  std::optional<uint32_t> outer;
  std::erase_if(novel, [&](uint32_t index) {
    if (outer && group(*outer) == group(index) &&
        failed.pairs()[index].tail <= failed.pairs()[*outer].tail) {
      return true;
    }
    outer = index;
    return false;
  });
}

bool lies_inside(const FailedRun& failed, const Order& inner, const Order& outer) {
  return failed.event(inner.first).thread == failed.event(outer.first).thread &&
         failed.event(inner.second).thread == failed.event(outer.second).thread &&
         outer.first <= inner.first && inner.second <= outer.second;
}

bool predicts(const FailedRun& failed, const Candidate& inner, const Candidate& outer) {
  return &inner != &outer && inner.relevance == outer.relevance && inner.level == outer.level &&
         std::ranges::all_of(inner.orders, [&](const Order& order) {
           return std::ranges::any_of(
               outer.orders, [&](const Order& other) { return lies_inside(failed, order, other); });
         });
}

// The failed run ran the tail of a missing pair. Its head then came later, or never.
std::optional<Order> reverse(const FailedRun& failed, EventIndex tail, const MissingPair& pair) {
  const auto [before, after] = failed.around(tail, pair.head_key);
  const Event& event = failed.event(tail);
  if (after != kNever) {
    const Event& later = failed.event(after);
    const bool is_clear = later.thread != event.thread && event.time.precedes(later.time) &&
                          failed.coverage().saw_all_between(event, later) &&
                          failed.could_be_reversed({tail, after, true});
    return is_clear ? std::optional(Order{tail, after}) : std::nullopt;
  }
  if (before != kNever || !failed.coverage().saw_all_until(event)) return std::nullopt;
  Event unrun = event;
  unrun.site = site_of(pair.head_key);
  unrun.thread = pair.head_thread;
  unrun.op = pair.head_op;
  unrun.time.end = format::kForever;
  unrun.detail = kNoDetail;
  Access access = access_of(failed.timeline(), unrun);
  access.executed = false;
  return Order{tail, kNever, access};
}

// The failed run's pairs, by the set of passing runs that had them.
class CooccurringPairs {
 public:
  CooccurringPairs(const FailedRun& failed, const Comparison& comparison) : failed_(failed) {
    for (uint32_t index = 0; index < failed.pairs().size(); ++index) {
      const AccessPair& pair = failed.pairs()[index];
      const uint64_t signature = comparison.present_in.signature(failed.id_of(index));
      if (pair.exact && signature != 0 && failed.relevance(pair.tail) != Relevance::kUnrelated) {
        pairs_.emplace_back(signature, index);
      }
    }
    std::sort(pairs_.begin(), pairs_.end());
  }

  // The nearest one on another object in which the same thread took part.
  [[nodiscard]] std::optional<Order> find(uint64_t signature, EventIndex near) const {
    constexpr ptrdiff_t kReach = 8;
    const auto middle = std::partition_point(pairs_.begin(), pairs_.end(), [&](const auto& entry) {
      return std::pair(entry.first, failed_.pairs()[entry.second].tail) <
             std::pair(signature, near);
    });
    const Event& event = failed_.event(near);
    for (ptrdiff_t step = 1; step <= 2 * kReach; ++step) {
      const ptrdiff_t position =
          middle - pairs_.begin() + (step % 2 == 1 ? -(step + 1) / 2 : step / 2 - 1);
      if (position < 0 || position >= std::ssize(pairs_)) continue;
      const auto [other_signature, index] = pairs_[static_cast<size_t>(position)];
      const AccessPair& pair = failed_.pairs()[index];
      const Event& tail = failed_.event(pair.tail);
      if (other_signature == signature && tail.object != event.object &&
          tail.thread == event.thread && failed_.could_be_reversed(pair)) {
        return Order{pair.head, pair.tail};
      }
    }
    return std::nullopt;
  }

 private:
  const FailedRun& failed_;
  std::vector<std::pair<uint64_t, uint32_t>> pairs_;
};

// With gaps in every run, "always" means whenever the tail was seen.
bool is_always_present(const Comparison& comparison, const MissingPair& pair,
                       const PairShape& shape, const Witnesses& witnesses) {
  return comparison.missing_in.count_where([&](size_t word) {
    const uint64_t chances = witnesses.whole > 0 ? comparison.could_see(shape, word) : ~uint64_t{0};
    return chances & comparison.ran_in.word(pair.tail_key, word) &
           ~comparison.missing_in.word(pair.row, word);
  }) == 0;
}

// The failing instance of a read can lack its write while other instances have theirs.
void add_reads_without_their_write(const FailedRun& failed, const Comparison& comparison,
                                   std::vector<Candidate>& candidates) {
  for (const uint32_t index : novel_pairs(failed, comparison, false)) {
    const EventIndex read = failed.pairs()[index].tail;
    if (candidates.size() == kMostCandidates) return;
    if (const auto order = failed.event(read).op == Op::kRead
                               ? find_missed_write(failed, comparison, read)
                               : std::nullopt) {
      candidates.push_back({{*order},
                            failed.relevance(read),
                            comparison.witnesses(shape_of(failed, failed.pairs()[index]))});
    }
  }
}

}  // namespace

std::optional<Witnesses> witnesses_of_absence(const FailedRun& failed, const Comparison& comparison,
                                              size_t pair_index) {
  const AccessPair& pair = failed.pairs()[pair_index];
  if (!pair.exact || comparison.present_in.count(failed.id_of(pair_index)) > 0) return std::nullopt;
  const Witnesses witnesses = comparison.witnesses(shape_of(failed, pair));
  return are_enough(witnesses, failed.relevance(pair.tail)) ? std::optional(witnesses)
                                                            : std::nullopt;
}

std::optional<Order> find_missed_write(const FailedRun& failed, const Comparison& comparison,
                                       EventIndex read, std::optional<AccessKey> alongside) {
  std::optional<Order> best;
  size_t best_runs = 0;
  const auto consider = [&](const MissingPair& pair, const RunSets& sets) {
    const size_t runs = sets.count_where([&](size_t word) {
      return sets.word(pair.row, word) &
             (alongside ? comparison.ran_in.word(*alongside, word) : ~uint64_t{0});
    });
    if (runs <= best_runs || pair.head_op != Op::kWrite ||
        failed.around(read, pair.head_key).first != kNever)
      return;
    if (const auto order = reverse(failed, read, pair)) {
      best = order;
      best_runs = runs;
    }
  };
  const AccessKey tail = key_of(failed.event(read));
  for (const MissingPair& pair : comparison.missing_with_tail(tail))
    consider(pair, comparison.missing_in);
  for (auto [id, end] = failed.pairs_with_tail(tail); id < end; ++id) {
    const EventIndex instance = failed.instance_of(failed.head_of(id));
    if (failed.head_of(id) == 0 || instance == kNever) continue;
    const Event& head = failed.event(instance);
    consider(
        {key_of(head), tail, head.instruction, head.thread, failed.location(instance), head.op, id},
        comparison.present_in);
  }
  return best;
}

std::vector<Candidate> procedure_one(const FailedRun& failed, const Comparison& comparison) {
  std::vector<uint32_t> novel = novel_pairs(failed, comparison, true);
  drop_predictors(failed, novel);
  std::ranges::sort(novel, [&](uint32_t a, uint32_t b) {
    return std::pair(failed.relevance(failed.pairs()[a].tail), a) <
           std::pair(failed.relevance(failed.pairs()[b].tail), b);
  });
  novel.resize(std::min(novel.size(), kMostCandidates));
  std::vector<Candidate> candidates;
  for (const uint32_t index : novel) {
    const AccessPair& pair = failed.pairs()[index];
    candidates.push_back({{{pair.head, pair.tail}},
                          failed.relevance(pair.tail),
                          comparison.witnesses(shape_of(failed, pair))});
  }
  return candidates;
}

std::vector<Candidate> procedure_two(const FailedRun& failed, const Comparison& comparison) {
  std::vector<const MissingPair*> missing;
  for (const MissingPair& pair : comparison.missing) missing.push_back(&pair);
  std::ranges::stable_sort(missing, [&](const MissingPair* a, const MissingPair* b) {
    const EventIndex first = failed.instance_of(a->tail_key);
    const EventIndex second = failed.instance_of(b->tail_key);
    return std::pair(failed.relevance(first), first) < std::pair(failed.relevance(second), second);
  });

  std::vector<Candidate> candidates;
  std::optional<CooccurringPairs> cooccurring;
  for (const MissingPair* pair : missing) {
    if (candidates.size() == kMostCandidates / 2) break;
    const EventIndex tail = failed.instance_on(pair->tail_key, pair->location);
    const PairShape shape{pair->head_key, pair->head_instruction, failed.event(tail),
                          pair->location};
    const Witnesses witnesses = comparison.witnesses(shape);
    const bool is_same_variable = pair->location == failed.location(tail) ||
                                  failed.event(tail).provenance == Provenance::kProbe;
    if (!is_same_variable || !are_enough(witnesses, failed.relevance(tail))) continue;

    Candidate candidate{{}, failed.relevance(tail), witnesses};
    if (!is_always_present(comparison, *pair, shape, witnesses)) {
      if (!cooccurring) cooccurring.emplace(failed, comparison);
      const auto partner = cooccurring->find(comparison.missing_in.signature(pair->row), tail);
      if (!partner) continue;
      candidate.orders.push_back(*partner);
    }
    if (const auto order = reverse(failed, tail, *pair)) {
      candidate.orders.push_back(*order);
      candidates.push_back(std::move(candidate));
    }
  }
  add_reads_without_their_write(failed, comparison, candidates);
  sort_and_trim(candidates);
  return candidates;
}

std::vector<Candidate> procedure_three(const FailedRun& failed, const Comparison& comparison) {
  std::vector<Candidate> candidates;
  for (const Couple& couple : comparison.couples) {
    if (comparison.present_in.count(failed.id_of(couple.first)) == 0 ||
        comparison.present_in.count(failed.id_of(couple.second)) == 0) {
      continue;
    }
    const AccessPair& first = failed.pairs()[couple.first];
    const AccessPair& second = failed.pairs()[couple.second];
    const Witnesses of_first = comparison.witnesses(shape_of(failed, first));
    const Witnesses of_second = comparison.witnesses(shape_of(failed, second));
    const Witnesses both{comparison.present_in.count_where([&](size_t word) {
                           return comparison.could_see(shape_of(failed, first), word) &
                                  comparison.could_see(shape_of(failed, second), word);
                         }),
                         std::min(of_first.sampled, of_second.sampled)};
    const Relevance relevance =
        std::max(failed.relevance(first.tail), failed.relevance(second.tail));
    if (!are_enough(both, relevance)) continue;
    candidates.push_back({{{first.head, first.tail}, {second.head, second.tail}},
                          relevance,
                          both,
                          couple.best_match});
  }
  sort_and_trim(candidates);
  std::vector<Candidate> kept;
  for (const Candidate& candidate : candidates) {
    if (std::ranges::none_of(candidates, [&](const Candidate& other) {
          return predicts(failed, candidate, other);
        })) {
      kept.push_back(candidate);
    }
  }
  return kept;
}

}  // namespace ptmon::localizer
