// The findings of experiments, which changed the order or suppressed a fault, and saw the outcome
// change with it: a hunt, `ptmon isolate` and a rollback.

#include <algorithm>

#include "localizer/methods/methods.h"

namespace ptmon::localizer {
namespace {

using format::Part;
using Step = Proof::ForcedOp;

std::vector<Access> accesses_of(const Catalog& catalog, const std::vector<Step>& steps) {
  const auto has = [&](auto is_wanted) { return std::ranges::any_of(steps, is_wanted); };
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

std::optional<Finding> find_confirmed(const AnalyzedRun& failed) {
  if (!failed.failure || !failed.failure->proof) return std::nullopt;
  const Proof& proof = *failed.failure->proof;
  Interleaving forced{
      proof.record.kind == BugKind::kDeadlock ? Pattern::kBlocked : Pattern::kSequence, {}};
  // A later release may store a kind that this one does not know.
  if (proof.record.kind >= BugKind::kOrderViolation && proof.record.kind <= BugKind::kDeadlock)
    forced.stored_kind = proof.record.kind;
  for (const Proof::ForcedOp& step : proof.steps) forced.accesses.push_back(access_of(step));
  Finding finding = propose(Method::kHunt, failed.dump, std::move(forced));
  finding.evidence = Evidence::kConfirmed;
  finding.experiment = {proof.record.failing_runs, proof.found_by, {}};
  finding.passing.witnesses = proof.record.passing_runs;
  for (const format::Reversal& reversal : proof.reversals)
    finding.passing.instead.push_back(
        {finding.accesses[reversal.then], finding.accesses[reversal.first]});
  finding.accesses.resize(std::min(finding.accesses.size(), Finding::kMostAccesses));
  return finding;
}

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

std::optional<Finding> find_late_write(const AnalyzedRun& failed) {
  if (!failed.was_recovered() || !failed.failure || !failed.failure->recovery) return std::nullopt;
  const auto& writes = failed.failure->recovery->late_writes;
  if (writes.empty()) return std::nullopt;
  const LateWrite& late = *std::max_element(
      writes.begin(), writes.end(), [](const auto& a, const auto& b) { return a.time < b.time; });

  // The slice knows the read's callers, and so its line in the user's code.
  const auto sliced =
      std::ranges::find(failed.inference.reads, late.read, &FailureRead::instruction);
  const Access read{Op::kRead, failed.failure->thread,
                    sliced != failed.inference.reads.end() ? sliced->site : late.read,
                    late.location, failed.process.signalled_at};
  Access write{Op::kWrite, late.thread, late.write, late.location, late.time, true, Op::kWrite};
  write.stack = late.write_stack;
  return propose(Method::kRecovery, failed.dump, {Pattern::kRetriedRead, {read, write}});
}

}  // namespace ptmon::localizer
