#pragma once

#include "common/model/analyzed_run.h"

namespace ptmon {

// Makes a Timeline of one Catalog into one of the Catalog that has absorbed it.
void renumber(AnalyzedRun& timeline, const Catalog::Numbers& numbers);

}  // namespace ptmon
