// Every sentence and every output format of pt-localize is in this folder.
//
// The localizer hands over plain data. words.h has the names and phrases, interleaving_text.h and
// evidence_text.h make sentences of a Finding, and wording.h puts those together as paragraphs. The
// formats (text, JSON, HTML, SARIF and Perfetto) only lay these out, so all of them say the same.
// Names and source lines come from dumps and binaries, which are not ours, so each format escapes
// what it prints. Nothing here changes which findings there are.
#pragma once

#include <string>
#include <vector>

#include "localizer/localize.h"
#include "localizer/plan.h"

namespace ptmon::report {

struct Report {
  const Catalog& catalog;
  const localizer::Runs& runs;
  const localizer::Analysis& analysis;
  std::string folder;  // for the commands that it suggests
};

std::string report_as_text(const Report& report);
std::string findings_as_text(const Report& report);  // the same, without the counts of runs
std::string report_as_json(const Report& report);
std::string report_as_html(const Report& report);
std::string report_as_sarif(const Report& report, std::string_view version);

// The run of the top finding, with its accesses marked, or else the latest failed run. Throws Error
// if no run failed.
std::string report_as_perfetto(const Report& report);

// For `--explain`: each finding, suspect and dropped candidate, with the lines of ptmon's source
// that decided about it. The Analysis needs a DecisionLog that was on.
std::string decisions_as_text(const Report& report);

// What the operator should do now, with the command.
std::string next_step(const Report& report);

std::string plan_as_text(const Report& report, const std::vector<localizer::ProgramPlan>& plan,
                         const std::string& path);

std::string timeline_as_text(const Catalog& catalog, const AnalyzedRun& run);
std::string timeline_as_json(const Catalog& catalog, const AnalyzedRun& run);

// A hot variable has a pair for nearly every event, which would double the file.
inline constexpr size_t kMostPairArrows = 10'000;
std::string timeline_as_perfetto(const Catalog& catalog, const AnalyzedRun& run);

}  // namespace ptmon::report
