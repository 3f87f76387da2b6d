#include "localizer/methods/confirmed.h"

#include <algorithm>
#include <span>

namespace ptmon::localizer {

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

}  // namespace ptmon::localizer
