#pragma once

#include <string>

#include "common/model/analyzed_run.h"

namespace ptmon::report {

// For a timeline: the sites that a plan's probes saw meet, and the failing thread's last probed
// accesses, each with the write that it met. Empty for a run without probes.
std::string probes_as_text(const Catalog& catalog, const AnalyzedRun& run);

}  // namespace ptmon::report
