#include "localizer/methods/first_failure/method.h"

#include <algorithm>

#include "common/error.h"
#include "localizer/evidence/rules.h"
#include "localizer/methods/first_failure/finding_builder.h"
#include "localizer/methods/first_failure/judging.h"
#include "localizer/methods/first_failure/matching.h"

namespace ptmon::localizer {
namespace first_failure {
namespace {

constexpr size_t kMostFindings = 3;

// These are points behind the best candidate.
constexpr int kTie = 3;           // so close, two findings tie
constexpr int kAlternative = 12;  // so close, a candidate may be a finding of its own
constexpr int kMergeable = 36;    // so close, it may add its accesses to a better one

class Selection {
 public:
  Selection(const Catalog& catalog, const AnalyzedRun& run, const DecisionLog& log)
      : catalog_(catalog), run_(run), log_(log), order_(run) {}

  std::vector<Finding> findings(HealthyRuns healthy) {
    candidates_ = match_deviations(catalog_, run_, order_);
    std::ranges::move(match_patterns(run_, order_), std::back_inserter(candidates_));
    const Rules rules(run_);
    for (Candidate& candidate : candidates_) {
      score(order_, healthy, candidate);
      assess(catalog_, run_, candidate);
      candidate.shortfalls =
          rules.check(propose(Method::kFirstFailure, "", {candidate.pattern, candidate.assessed}));
    }
    // Inside the standard library, with no line of the program's above, nothing could be mended.
    drop_if(Fate::kOutsideProgram, [&](const Candidate& each) {
      return !catalog_.site(each.read->access.site).is_user_code ||
             !catalog_.site(each.write->site).is_user_code;
    });
    drop_if(Fate::kImpossible,
            [](const Candidate& each) { return is_impossible(each.shortfalls); });
    drop_consequences();
    std::ranges::stable_sort(candidates_, {}, [](const Candidate& each) {
      // Of two reads that lack their lock, the later may be only a result of the earlier.
      return std::tuple(!each.shortfalls.empty(), -each.deduction.score,
                        each.is_deviation() ? each.read->access.order : 0);
    });
    const auto first_suspect = std::ranges::find_if(
        candidates_, [](const Candidate& each) { return !each.shortfalls.empty(); });
    std::vector<Finding> found = merge({candidates_.begin(), first_suspect});
    std::ranges::move(merge({first_suspect, candidates_.end()}), std::back_inserter(found));
    return found;
  }

 private:
  void note(const Candidate& candidate, Fate fate, Origin origin = Origin()) const {
    if (log_.is_on()) log_.drop(finding_of(catalog_, run_, candidate), fate, origin);
  }

  template <typename Predicate>
  void drop_if(Fate fate, Predicate is_dropped, Origin origin = Origin()) {
    for (const Candidate& candidate : candidates_) {
      if (is_dropped(candidate)) note(candidate, fate, origin);
    }
    std::erase_if(candidates_, is_dropped);
  }

  // In `item = cache->head; use(item->value);` without the cache's lock, the item may be read while
  // it is being destroyed. That second unguarded read is only a result of the first.
  void drop_consequences() {
    const auto is_unguarded_read = [](const Candidate& each, bool is_tied) {
      const auto& discipline = each.variable->discipline;
      return each.pattern == Pattern::kUnguardedRead && each.shortfalls.empty() && discipline &&
             discipline->is_tied == is_tied;
    };
    const auto cause = std::ranges::find_if(
        candidates_, [&](const Candidate& each) { return is_unguarded_read(each, true); });
    if (cause == candidates_.end()) return;
    const InferredAccess& fetch = cause->read->access;
    drop_if(Fate::kConsequence, [&](const Candidate& each) {
      return is_unguarded_read(each, false) && precedes(fetch, each.read->access);
    });
  }

  [[nodiscard]] std::vector<Finding> merge(std::span<const Candidate> best_first) const {
    std::vector<FindingBuilder> builders;
    for (const Candidate& candidate : best_first) {
      const int behind = best_first[0].deduction.score - candidate.deduction.score;
      ensure(behind >= 0, "candidates are sorted by score");
      const auto absorbs = [&](FindingBuilder& builder) { return builder.absorb(candidate); };
      if (behind <= kMergeable && std::ranges::any_of(builders, absorbs)) {
        note(candidate, Fate::kMerged);
      } else if (behind <= kAlternative && builders.size() < kMostFindings) {
        builders.emplace_back(catalog_, run_, order_, candidate);
      } else {
        note(candidate, Fate::kOutranked);
      }
    }
    std::vector<Finding> found;
    for (FindingBuilder& builder : builders) {
      Finding& finding = found.emplace_back(builder.finish());
      finding.standing.is_tied =
          finding.shortfalls.empty() && builders.size() > 1 &&
          builders[0].score() - std::min(builder.score(), builders[1].score()) <= kTie;
    }
    return found;
  }

  const Catalog& catalog_;
  const AnalyzedRun& run_;
  const DecisionLog& log_;
  const AccessOrder order_;
  std::vector<Candidate> candidates_;
};

}  // namespace
}  // namespace first_failure

std::vector<Finding> find_from_first_failure(const Catalog& catalog, const AnalyzedRun& failed,
                                             first_failure::HealthyRuns healthy,
                                             const DecisionLog& log) {
  return first_failure::Selection(catalog, failed, log).findings(healthy);
}

}  // namespace ptmon::localizer
