#include "localizer/methods/confirmed.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <span>

#include "localizer/evidence/story.h"

namespace ptmon::localizer {
namespace {

Kind kind_of(format::ProofKind kind) {
  switch (kind) {
    case format::ProofKind::kAtomicity: return Kind::kAtomicityViolation;
    case format::ProofKind::kMultiVariable: return Kind::kMultiVariable;
    case format::ProofKind::kDeadlock: return Kind::kDeadlock;
    default: return Kind::kOrderViolation;
  }
}

std::string origin_in_words(const std::string& found_by) {
  if (found_by.empty()) return "";
  if (found_by == "pct") return " A random schedule found it.";
  if (found_by == "production") return " The order came from the folder's production dumps.";
  return fmt::format(" It was found by the hunt's {} check.", found_by);
}

std::string experiments_in_words(const Catalog& catalog, const Proof& proof,
                                 std::span<const Access> accesses) {
  const auto owned = [&](uint32_t index) {
    return fmt::format("thread {}'s {}", accesses[index].thread,
                       noun(catalog, accesses[index], false));
  };
  std::string text =
      fmt::format("Forced into this order, the program failed in {} of {}.",
                  proof.record.failing_runs, counted(proof.record.failing_runs, "run"));
  std::vector<std::string> reversals;
  reversals.reserve(proof.reversals.size());
  for (const format::Reversal& reversal : proof.reversals)
    reversals.push_back(fmt::format("{} before {}", owned(reversal.then), owned(reversal.first)));
  if (!reversals.empty()) {
    text += fmt::format(" It passed with {} ({}).", fmt::join(reversals, ", and with "),
                        counted(proof.record.passing_runs, "run"));
  }
  return text + origin_in_words(proof.found_by);
}

}  // namespace

std::optional<Finding> find_confirmed(const Catalog& catalog, const AnalyzedRun& failed) {
  if (!failed.failure || !failed.failure->proof) return std::nullopt;
  const Proof& proof = *failed.failure->proof;
  Finding finding;
  finding.kind = kind_of(proof.record.kind);
  finding.evidence = Evidence::kConfirmed;
  finding.methods = {"hunt"};
  finding.found_by = proof.found_by;
  finding.dump = failed.dump;
  finding.witnesses = proof.record.passing_runs;
  for (const Proof::Step& step : proof.steps) finding.accesses.push_back(access_of(step));
  finding.what_went_wrong = as_sentence(failing_order_in_words(catalog, finding));
  finding.in_passing_runs = experiments_in_words(catalog, proof, finding.accesses);
  for (const format::Reversal& reversal : proof.reversals) {
    finding.passing_orders.emplace_back(finding.accesses[reversal.then],
                                        finding.accesses[reversal.first]);
  }
  finding.accesses.resize(std::min(finding.accesses.size(), Finding::kMostAccesses));
  return finding;
}

}  // namespace ptmon::localizer
