#include "localizer/ranking.h"

#include <algorithm>
#include <set>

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
    return std::any_of(kept.accesses.begin(), kept.accesses.end(),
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

void add_methods(Finding& kept, const Finding& other) {
  for (const std::string& method : other.methods) {
    if (std::find(kept.methods.begin(), kept.methods.end(), method) == kept.methods.end()) {
      kept.methods.push_back(method);
    }
  }
}

// One bad interleaving of two threads shows on every variable that they both touch.
bool absorb(Finding& kept, const Finding& other) {
  const auto thread = [](const Access& access) { return access.thread; };
  const std::vector<Access> more = accesses_missing_from(kept, other);
  const bool is_same_encounter = set_of(kept, thread) == set_of(other, thread) &&
                                 other.relevance == Relevance::kFeedsClosely &&
                                 kept.kind != Kind::kDeadlock;
  if (!more.empty() && !is_same_encounter) return false;
  if (other.evidence < kept.evidence) return true;
  if (kept.accesses.size() + more.size() > Finding::kMostAccesses)
    return more.size() < other.accesses.size();

  add_methods(kept, other);
  if (more.empty()) return true;
  if (other.kind == Kind::kMultiVariable && kept.kind == Kind::kOrderViolation)
    kept.kind = other.kind;
  if (more.size() == other.accesses.size() || other.kind == Kind::kMultiVariable) {
    kept.what_went_wrong += " " + other.what_went_wrong;
  }
  kept.accesses.insert(kept.accesses.end(), more.begin(), more.end());
  std::stable_sort(kept.accesses.begin(), kept.accesses.end(),
                   [](const Access& a, const Access& b) { return a.time < b.time; });
  return true;
}

// By source line, since inlining and unrolling give one line several sites.
bool is_same_bug(const Catalog& catalog, const Finding& a, const Finding& b) {
  const auto line = [&](const Access& access) {
    const decoder::Site& site = catalog.site(access.site);
    return std::tuple(site.build_id, site.file,
                      site.file.empty() ? site.offset : static_cast<uint64_t>(site.line));
  };
  const auto first = set_of(a, line);
  const auto second = set_of(b, line);
  return (a.kind == Kind::kDeadlock) == (b.kind == Kind::kDeadlock) &&
         (std::includes(first.begin(), first.end(), second.begin(), second.end()) ||
          std::includes(second.begin(), second.end(), first.begin(), first.end()));
}

auto strength(const Finding& finding) {
  return std::tuple(finding.evidence != Evidence::kObserved, finding.relevance);
}

}  // namespace

std::vector<Finding> merge_within_failure(std::vector<Finding> findings) {
  std::stable_sort(findings.begin(), findings.end(), [](const Finding& a, const Finding& b) {
    return std::pair(a.relevance > Relevance::kFeeds, strength(a)) <
           std::pair(b.relevance > Relevance::kFeeds, strength(b));
  });
  std::vector<Finding> merged;
  for (Finding& finding : findings) {
    if (!merged.empty() && merged[0].relevance <= Relevance::kFeeds &&
        finding.relevance > Relevance::kFeeds)
      break;
    const bool absorbed = std::any_of(merged.begin(), merged.end(),
                                      [&](Finding& kept) { return absorb(kept, finding); });
    if (!absorbed && merged.size() < kMostPerFailure) merged.push_back(std::move(finding));
  }
  // A lost wake-up involves a flag and its condition, but they are one piece of state.
  for (Finding& finding : merged) {
    const bool has_wait =
        std::any_of(finding.accesses.begin(), finding.accesses.end(),
                    [](const Access& access) { return access.original_op == Op::kWait; });
    if (has_wait && finding.kind == Kind::kMultiVariable) finding.kind = Kind::kAtomicityViolation;
  }
  return merged;
}

std::vector<Finding> rank_across_failures(const Catalog& catalog,
                                          std::vector<std::vector<Finding>> by_failure) {
  struct Entry {
    Finding finding;
    size_t best_place;
    size_t last_failure;
  };
  std::vector<Entry> entries;
  for (size_t failure = 0; failure < by_failure.size(); ++failure) {
    for (size_t place = 0; place < by_failure[failure].size(); ++place) {
      Finding& finding = by_failure[failure][place];
      const auto same = std::find_if(entries.begin(), entries.end(), [&](const Entry& entry) {
        return is_same_bug(catalog, entry.finding, finding);
      });
      if (same == entries.end()) {
        entries.push_back({std::move(finding), place, failure});
        continue;
      }
      const size_t failures = same->finding.failures + (same->last_failure != failure ? 1 : 0);
      if (std::tuple(strength(finding), place, same->finding.accesses.size()) <
          std::tuple(strength(same->finding), same->best_place, finding.accesses.size())) {
        std::swap(same->finding, finding);
      }
      add_methods(same->finding, finding);
      same->finding.failures = failures;
      same->best_place = std::min(same->best_place, place);
      same->last_failure = failure;
    }
  }
  std::stable_sort(entries.begin(), entries.end(), [](const Entry& a, const Entry& b) {
    const auto is_unlinked = [](const Entry& entry) {
      return entry.finding.relevance > Relevance::kFeeds;
    };
    return std::tuple(is_unlinked(a), a.best_place, strength(a.finding), b.finding.failures) <
           std::tuple(is_unlinked(b), b.best_place, strength(b.finding), a.finding.failures);
  });
  std::vector<Finding> ranked;
  ranked.reserve(entries.size());
  for (Entry& entry : entries) ranked.push_back(std::move(entry.finding));
  return ranked;
}

}  // namespace ptmon::localizer
