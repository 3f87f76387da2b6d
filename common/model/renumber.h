#pragma once

#include "common/model/analyzed_run.h"

namespace ptmon {

// Changes the run's ids from those of one Catalog to those of the Catalog that has absorbed it.
void renumber(AnalyzedRun& run, const Catalog::Numbers& numbers);

}  // namespace ptmon
