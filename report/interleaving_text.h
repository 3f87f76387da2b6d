// What went wrong, in words.
#pragma once

#include "report/words.h"

namespace ptmon::report {

// A sentence or two for each of the finding's interleavings.
std::string what_went_wrong(const Catalog& catalog, const Finding& finding);

// "read at list.c:11", or "read of head at list.c:11".
std::string noun(const Catalog& catalog, const Access& access, bool with_variable);

}  // namespace ptmon::report
