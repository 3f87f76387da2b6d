#pragma once

#include <string>
#include <vector>

#include "localizer/localize.h"
#include "localizer/plan.h"

namespace ptmon::localizer {

struct Report {
  const Catalog& catalog;
  const Runs& runs;
  const Analysis& analysis;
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

// What the operator should do now, with the command.
std::string next_step(const Report& report);

std::string plan_as_text(const Report& report, const std::vector<ProgramPlan>& plan,
                         const std::string& path);

std::string timeline_as_text(const Catalog& catalog, const AnalyzedRun& run);
std::string timeline_as_json(const Catalog& catalog, const AnalyzedRun& run);

// A hot variable has a pair for nearly every event, which would double the file.
inline constexpr size_t kMostPairArrows = 10'000;
std::string timeline_as_perfetto(const Catalog& catalog, const AnalyzedRun& run);

}  // namespace ptmon::localizer
