// The output of `pt-localize --explain`.

#include <fmt/ranges.h>

#include <algorithm>
#include <map>

#include "report/terminal.h"
#include "report/wording.h"

namespace ptmon::report {
namespace {

using localizer::Fate;

// "[localizer/localize.cc:40]". The root of the source is wherever this file's own path has it.
std::string cited(const Origin& origin) {
  const size_t root = std::string_view(__FILE__).rfind("report/");
  const std::string_view file = origin.file;
  return fmt::format("[{}:{}]", file.substr(std::min(root, file.size())), origin.line);
}

std::string_view in_words(Fate fate) {
  switch (fate) {
    case Fate::kOutsideProgram: return "an access has no line of the program's own";
    case Fate::kImpossible: return "this order cannot have happened";
    case Fate::kConsequence: return "it is only a result of an earlier read that lacks its lock";
    case Fate::kMerged: return "it is the same bug as a better candidate";
    case Fate::kOutranked: return "better candidates came first";
    case Fate::kNotInSlice: return "it is not in the failure's backward slice, and another is";
    case Fate::kOverruled: return "it is only inferred, and another finding was observed";
    case Fate::kOnlyVotes: return "beside other methods, a statistical one only votes";
  }
  return "";
}

std::string deduction_as_text(const Catalog& catalog, const Finding& finding) {
  if (!finding.deduction) return "";
  const Deduction& deduction = *finding.deduction;
  const std::vector<std::string> sentences = reasons_in_words(catalog, finding);
  std::string clues;
  int base = deduction.score;
  for (size_t index = 0; index < sentences.size(); ++index) {
    const Reason& reason = deduction.reasons[index];
    base -= reason.points;
    clues += fmt::format("    {:+4} {} {}\n", reason.points, printable(sentences[index]),
                         cited(reason.origin));
  }
  const auto& [explains, basis, elsewhere] = deduction.judgements;
  const auto answer = [](std::string_view question, bool is_so, const Origin& origin) {
    return fmt::format("    {}? {} {}\n", question, is_so ? "Yes" : "No", cited(origin));
  };
  return fmt::format(
             "    It is in the slice because {}.\n    Score {}: {} for its pattern, and then\n{}",
             printable(describe(catalog, deduction.read)), deduction.score, base, clues) +
         answer("Does that read explain the failure", explains.value, explains.origin) +
         answer("Is there evidence for the other access", basis.value != Basis::kPossible,
                basis.origin) +
         answer("Is it granted that both are to one object", !elsewhere.value, elsewhere.origin);
}

std::string candidate_as_text(const Catalog& catalog, const Finding& finding,
                              const std::string& heading) {
  std::string text =
      fmt::format("\n  {}\n{}    Proposed by {} as {} {}\n", heading,
                  wrapped(what_went_wrong(catalog, finding), 4), name_of(finding.methods[0]),
                  name_of(finding.kind()), cited(finding.origin));
  text += wrapped(passing_runs_in_words(catalog, finding), 4) + deduction_as_text(catalog, finding);
  if (finding.shortfalls.empty())
    return text + "    It meets the rules in localizer/evidence/rules.cc.\n";
  return text + wrapped("It falls short of the rules in localizer/evidence/rules.cc: " +
                            shortfalls_in_words(finding) + ".",
                        4);
}

// Loops and thread pools make one candidate many times over, so only the first of those that have
// the same fate and the same instructions is shown.
std::string dropped_as_text(const Report& report, const std::string& dump) {
  std::vector<std::pair<std::string, size_t>> blocks;
  std::map<std::pair<std::string, std::vector<SiteId>>, size_t> indexes;
  for (const auto& [candidate, fate, origin] : report.analysis.log.decisions()) {
    if (candidate.dump != dump) continue;
    const std::string heading = fmt::format("Dropped, since {} {}", in_words(fate), cited(origin));
    std::vector<SiteId> sites(candidate.accesses.size());
    std::ranges::transform(candidate.accesses, sites.begin(), &Access::site);
    const auto [entry, is_new] = indexes.try_emplace({heading, sites}, blocks.size());
    if (is_new) blocks.emplace_back(candidate_as_text(report.catalog, candidate, heading), 0);
    ++blocks[entry->second].second;
  }
  std::string text;
  for (const auto& [block, count] : blocks)
    text += count == 1 ? block
                       : fmt::format("{}    The same goes for {} at these instructions.\n", block,
                                     counted(count - 1, "more candidate"));
  return text;
}

std::string run_as_text(const Report& report, const AnalyzedRun& run) {
  std::string text;
  size_t rank = 0;
  for (const Finding& finding : report.analysis.findings) {
    ++rank;
    if (finding.dump == run.dump)
      text += candidate_as_text(report.catalog, finding, fmt::format("Kept as finding #{}", rank));
  }
  for (const Finding& suspect : report.analysis.suspects) {
    if (suspect.dump == run.dump)
      text += candidate_as_text(report.catalog, suspect, "Kept as a suspect, whatever its score");
  }
  text += dropped_as_text(report, run.dump);
  if (text.empty() && (run.is_outline || run.companion_of != 0)) return "";
  return fmt::format(
      "\nCandidates in {}\n{}\nThe accesses that they were made from: pt-localize timeline {}\n",
      printable(run.dump), text.empty() ? "\n  No method proposed any.\n" : text,
      shell_quoted(run.dump));
}

}  // namespace

std::string decisions_as_text(const Report& report) {
  std::string text;
  for (const AnalyzedRun& run : report.runs.failed) text += run_as_text(report, run);
  for (const AnalyzedRun& run : report.runs.companions) text += run_as_text(report, run);
  return text;
}

}  // namespace ptmon::report
