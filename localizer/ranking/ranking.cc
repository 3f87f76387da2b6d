#include "localizer/ranking/ranking.h"

#include <algorithm>
#include <numeric>
#include <set>
#include <utility>

namespace ptmon::localizer {
namespace {

constexpr size_t kMostPerFailure = 5;

bool is_same_access(const Access& a, const Access& b) {
  return a.site == b.site && a.op == b.op && a.thread == b.thread &&
         (a.time == b.time || !a.executed || !b.executed);
}

std::vector<Access> accesses_missing_from(const Finding& kept, const Finding& other) {
  std::vector<Access> missing = other.accesses;
  std::erase_if(missing, [&](const Access& access) {
    return std::ranges::any_of(kept.accesses,
                               [&](const Access& known) { return is_same_access(known, access); });
  });
  return missing;
}

template <typename Field>
auto set_of(const Finding& finding, Field field) {
  std::set<std::invoke_result_t<Field, const Access&>> values;
  for (const Access& access : finding.accesses) values.insert(field(access));
  return values;
}

void add_interleavings(Finding& kept, const Finding& other) {
  std::ranges::copy(other.interleavings, std::back_inserter(kept.interleavings));
}

// One bad interleaving of two threads shows on every variable that they both touch.
bool absorb(Finding& kept, const Finding& other) {
  const auto thread = [](const Access& access) { return access.thread; };
  const std::vector<Access> more = accesses_missing_from(kept, other);
  const bool is_same_interleaving = set_of(kept, thread) == set_of(other, thread) &&
                                    other.relevance == Relevance::kNearInSlice &&
                                    kept.kind() != BugKind::kDeadlock;
  if (!more.empty() && !is_same_interleaving) return false;
  if (other.evidence < kept.evidence) return true;
  if (kept.accesses.size() + more.size() > Finding::kMostAccesses)
    return more.size() < other.accesses.size();

  add_methods(kept, other);
  if (more.empty()) return true;
  if (more.size() == other.accesses.size() || other.interleavings[0].pattern == Pattern::kCouple)
    add_interleavings(kept, other);
  kept.accesses.insert(kept.accesses.end(), more.begin(), more.end());
  std::ranges::stable_sort(kept.accesses,
                           [](const Access& a, const Access& b) { return a.time < b.time; });
  return true;
}

// Findings are compared by source line, since inlining and unrolling give one line several sites.
auto lines_of(const Catalog& catalog, const Finding& finding) {
  return set_of(finding, [&](const Access& access) {
    const Site& site = catalog.site(access.site);
    return std::tuple(site.build_id, site.file,
                      site.file.empty() ? site.offset : static_cast<uint64_t>(site.line));
  });
}

bool is_confirmed(const Finding& finding) { return finding.evidence == Evidence::kConfirmed; }

bool is_explained(const Finding& finding) {
  return finding.evidence == Evidence::kObserved && finding.is_in_slice();
}

bool is_same_bug(const Catalog& catalog, const Finding& a, const Finding& b) {
  // Two methods that recorded the same bug list the same lines. A guess or a proof may list others.
  if ((a.evidence != b.evidence || a.evidence == Evidence::kInferred) && agree(catalog, a, b))
    return true;
  const auto first = lines_of(catalog, a);
  const auto second = lines_of(catalog, b);
  return (a.kind() == BugKind::kDeadlock) == (b.kind() == BugKind::kDeadlock) &&
         (std::includes(first.begin(), first.end(), second.begin(), second.end()) ||
          std::includes(second.begin(), second.end(), first.begin(), first.end()));
}

auto strength(const Finding& finding) {
  return std::tuple(-static_cast<int>(finding.evidence), finding.relevance);
}

// If one failure of a group was observed, the different guesses about the others are dropped.
void settle_group(const Catalog& catalog, const Group& group, size_t number,
                  std::vector<std::vector<Finding>>& by_failure, const DecisionLog& log) {
  std::vector<Finding> observed;
  for (const size_t failure : group.failures) {
    for (Finding& finding : by_failure[failure]) {
      finding.standing.groups = {number};
      const auto is_same = [&](const Finding& known) {
        return is_same_bug(catalog, known, finding);
      };
      if (is_explained(finding) && std::ranges::none_of(observed, is_same))
        observed.push_back(finding);
    }
  }
  for (const size_t failure : observed.empty() ? std::vector<size_t>() : group.failures) {
    std::erase_if(by_failure[failure], [&](const Finding& finding) {
      const bool is_overruled = finding.evidence == Evidence::kInferred &&
                                std::ranges::none_of(observed, [&](const Finding& known) {
                                  return is_same_bug(catalog, known, finding);
                                });
      if (is_overruled) log.drop(finding, Fate::kOverruled);
      return is_overruled;
    });
  }
}

// Failures with a confirmed finding are merged first, so that this finding meets every other that
// it may absorb. The latest of them leads, since an earlier hunt's bug may have been fixed.
std::vector<size_t> in_order_of_merging(const std::vector<std::vector<Finding>>& by_failure) {
  std::vector<size_t> order(by_failure.size());
  std::iota(order.begin(), order.end(), 0);
  const auto others = std::stable_partition(order.begin(), order.end(), [&](size_t failure) {
    return std::ranges::any_of(by_failure[failure], is_confirmed);
  });
  std::reverse(order.begin(), others);
  return order;
}

void keep_best(std::vector<Finding>& ranked, const DecisionLog& log) {
  for (; ranked.size() > kMostPerFailure; ranked.pop_back())
    log.drop(ranked.back(), Fate::kOutranked);
}

}  // namespace

bool agree(const Catalog& catalog, const Finding& a, const Finding& b) {
  const auto is_same_code = [&](const Site& one, const Site& other) {
    return one.build_id == other.build_id ||
           ((is_confirmed(a) || is_confirmed(b)) && !one.file.empty());
  };
  std::set<ThreadId> threads;
  for (const Access& access : a.accesses) {
    for (const Access& other : b.accesses) {
      if (access.op == other.op && catalog.is_same_position(access.site, other.site) &&
          is_same_code(catalog.site(access.site), catalog.site(other.site)))
        threads.insert(access.thread);
    }
  }
  return threads.size() >= 2;
}

void add_methods(Finding& kept, const Finding& other) {
  for (const Method method : other.methods) {
    if (std::ranges::count(kept.methods, method) == 0) kept.methods.push_back(method);
  }
}

std::vector<Finding> merge_within_failure(std::vector<Finding> findings, const DecisionLog& log) {
  std::ranges::stable_sort(findings, [](const Finding& a, const Finding& b) {
    return std::pair(!a.is_in_slice(), strength(a)) < std::pair(!b.is_in_slice(), strength(b));
  });
  std::vector<Finding> merged;
  for (Finding& finding : findings) {
    if (!merged.empty() && merged[0].is_in_slice() && !finding.is_in_slice()) {
      log.drop(finding, Fate::kNotInSlice);
    } else if (std::ranges::any_of(merged, [&](Finding& kept) { return absorb(kept, finding); })) {
      log.drop(finding, Fate::kMerged);
    } else if (merged.size() < kMostPerFailure) {
      merged.push_back(std::move(finding));
    } else {
      log.drop(finding, Fate::kOutranked);
    }
  }
  return merged;
}

void add_logged(const Catalog& catalog, std::vector<Finding> logged, std::vector<Finding>& recorded,
                const DecisionLog& log) {
  if (logged.empty()) return;
  Finding& finding = logged[0];
  const auto same = std::ranges::find_if(recorded, [&](const Finding& other) {
    return is_explained(other) && other.passing.witnesses > 0 && !other.passing.were_sampled &&
           agree(catalog, other, finding);
  });
  if (same != recorded.end()) {
    add_methods(*same, finding);
    return log.drop(finding, Fate::kMerged);
  }
  for (const Finding& other : recorded) {
    if (agree(catalog, other, finding)) add_methods(finding, other);
    log.drop(other, Fate::kOverruled);
  }
  recorded = std::move(logged);
}

std::vector<Finding> merge_inferred(const Catalog& catalog, std::vector<Finding> others,
                                    std::vector<Finding> inferred, bool had_plan,
                                    const DecisionLog& log) {
  if (inferred.empty()) return others;
  if (others.empty() || !is_explained(others[0])) {
    for (Finding& other : others) {
      const auto same = std::ranges::find_if(
          inferred, [&](const Finding& guess) { return agree(catalog, guess, other); });
      if (same != inferred.end()) {
        add_methods(*same, other);
        log.drop(other, Fate::kMerged);
      } else if (other.is_in_slice()) {
        inferred.push_back(std::move(other));
      } else {
        log.drop(other, Fate::kNotInSlice);
      }
    }
    return inferred;
  }
  for (const Finding& each : std::span(inferred).subspan(1)) log.drop(each, Fate::kOverruled);
  Finding& recorded = others[0];
  Finding& guess = inferred[0];
  const auto thread = [](const Access& access) { return access.thread; };
  if (recorded.kind() != BugKind::kMemoryError ||
      set_of(recorded, thread) != set_of(guess, thread)) {
    if (agree(catalog, recorded, guess)) add_methods(recorded, guess);
    log.drop(guess, Fate::kOverruled);
  } else if (had_plan) {
    log.drop(guess, Fate::kMerged);
    guess.interleavings[0].is_guessed_cause = true;
    add_interleavings(recorded, guess);
  } else {
    std::erase_if(guess.accesses, [](const Access& access) { return access.op == Op::kFree; });
    guess.accesses.resize(
        std::min(guess.accesses.size(), Finding::kMostAccesses - recorded.accesses.size()));
    guess.accesses.insert(guess.accesses.end(), recorded.accesses.begin(), recorded.accesses.end());
    std::ranges::stable_sort(guess.accesses,
                             [](const Access& a, const Access& b) { return a.time < b.time; });
    log.drop(recorded, Fate::kMerged);
    add_interleavings(guess, recorded);
    add_methods(guess, recorded);
    guess.standing.is_tied = false;
    recorded = std::move(guess);
  }
  return others;
}

std::vector<Finding> rank_across_failures(const Catalog& catalog,
                                          std::vector<std::vector<Finding>> by_failure,
                                          const std::vector<Group>& groups,
                                          const DecisionLog& log) {
  for (size_t group = 0; group < groups.size(); ++group)
    settle_group(catalog, groups[group], group, by_failure, log);
  struct Entry {
    Finding finding;
    size_t best_place;
    size_t last_failure;
  };
  std::vector<Entry> entries;
  for (const size_t failure : in_order_of_merging(by_failure)) {
    for (size_t place = 0; place < by_failure[failure].size(); ++place) {
      Finding& finding = by_failure[failure][place];
      const auto same = std::ranges::find_if(entries, [&](const Entry& entry) {
        return is_same_bug(catalog, entry.finding, finding);
      });
      if (same == entries.end()) {
        entries.push_back({std::move(finding), place, failure});
        continue;
      }
      const size_t failures =
          same->finding.standing.failures + (same->last_failure != failure ? 1 : 0);
      if (std::tuple(strength(finding), place, same->finding.accesses.size()) <
          std::tuple(strength(same->finding), same->best_place, finding.accesses.size())) {
        std::swap(same->finding, finding);
      }
      log.drop(finding, Fate::kMerged);
      add_methods(same->finding, finding);
      for (const size_t group : finding.standing.groups) {
        std::vector<size_t>& known = same->finding.standing.groups;
        if (std::find(known.begin(), known.end(), group) == known.end())
          known.insert(std::upper_bound(known.begin(), known.end(), group), group);
      }
      same->finding.standing.is_tied &= finding.standing.is_tied || place > same->best_place;
      same->finding.standing.failures = failures;
      same->best_place = std::min(same->best_place, place);
      same->last_failure = failure;
    }
  }
  std::ranges::stable_sort(entries, [](const Entry& a, const Entry& b) {
    if (is_confirmed(a.finding) || is_confirmed(b.finding)) return !is_confirmed(b.finding);
    const auto is_unlinked = [](const Entry& entry) { return !entry.finding.is_in_slice(); };
    return std::tuple(is_unlinked(a), a.best_place, strength(a.finding),
                      b.finding.standing.failures, b.finding.methods.size()) <
           std::tuple(is_unlinked(b), b.best_place, strength(b.finding),
                      a.finding.standing.failures, a.finding.methods.size());
  });
  std::vector<Finding> ranked;
  ranked.reserve(entries.size());
  for (Entry& entry : entries) ranked.push_back(std::move(entry.finding));
  return ranked;
}

std::vector<Finding> rank_suspects(const Catalog& catalog,
                                   std::vector<std::vector<Finding>> by_failure,
                                   const std::vector<Group>& groups,
                                   const std::vector<Finding>& findings, const DecisionLog& log) {
  std::vector<Finding> ranked;
  for (size_t number = 0; number < groups.size(); ++number) {
    std::vector<Finding> own;
    for (const size_t failure : groups[number].failures) {
      keep_best(by_failure[failure], log);
      for (Finding& suspect : by_failure[failure]) {
        const auto is_same = [&](const Finding& known) {
          return is_same_bug(catalog, known, suspect);
        };
        if (std::ranges::any_of(findings, is_same)) {
          log.drop(suspect, Fate::kMerged);
          continue;
        }
        suspect.standing.groups = {number};
        const auto same = std::ranges::find_if(own, is_same);
        if (same == own.end()) {
          own.push_back(std::move(suspect));
        } else if (std::exchange(same->dump, suspect.dump) != suspect.dump) {
          suspect.standing.failures = same->standing.failures + 1;
          log.drop(std::exchange(*same, std::move(suspect)), Fate::kMerged);
        } else {
          log.drop(suspect, Fate::kMerged);
        }
      }
    }
    std::ranges::stable_sort(own, std::greater(),
                             [](const Finding& each) { return each.standing.failures; });
    keep_best(own, log);
    std::ranges::move(own, std::back_inserter(ranked));
  }
  return ranked;
}

}  // namespace ptmon::localizer
