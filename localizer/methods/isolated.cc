#include "localizer/methods/isolated.h"

#include <algorithm>

#include "localizer/methods/confirmed.h"

namespace ptmon::localizer {
namespace {

using format::Part;
using Step = Proof::ForcedOp;

std::vector<Access> accesses_of(const Catalog& catalog, const std::vector<Step>& steps) {
  const auto has = [&](auto is_wanted) {
    return std::any_of(steps.begin(), steps.end(), is_wanted);
  };
  std::vector<Access> accesses;
  for (const Step& step : steps) {
    // Such as the counter of the loop that overflows.
    if (step.part == Part::kSource && has([&](const Step& other) {
          return other.part == Part::kRoot && catalog.is_same_position(other.site, step.site);
        })) {
      continue;
    }
    accesses.push_back(access_of(step));
    // What no use has read is the allocator's own memory, or a register. A crash has a wild
    // address.
    if (step.part == Part::kFault || (step.part == Part::kRoot && !has([](const Step& other) {
                                        return other.part == Part::kUse;
                                      })))
      accesses.back().location = kNoLocation;
  }
  accesses.resize(std::min(accesses.size(), Finding::kMostAccesses));
  return accesses;
}

}  // namespace

std::optional<Finding> find_isolated(const Catalog& catalog, const AnalyzedRun& failed) {
  if (!failed.failure || !failed.failure->isolation) return std::nullopt;
  const Isolation& isolation = *failed.failure->isolation;
  std::optional<Finding> finding = find_confirmed(failed);
  if (finding) {
    finding->methods.push_back(Method::kSuppression);
  } else {
    const format::RootCause cause = isolation.record.cause;
    Interleaving steps{Pattern::kCorruption, accesses_of(catalog, isolation.steps)};
    if (cause <= format::RootCause::kAtomicity) {
      steps.pattern = Pattern::kSequence;
      steps.stored_kind = cause == format::RootCause::kAtomicity ? BugKind::kAtomicityViolation
                                                                 : BugKind::kOrderViolation;
    }
    finding = propose(Method::kSuppression, failed.dump, std::move(steps));
  }
  finding->experiment.isolation = isolation.record;
  return finding;
}

}  // namespace ptmon::localizer
