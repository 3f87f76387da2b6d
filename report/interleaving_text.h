// What went wrong, in words.
#pragma once

#include "report/words.h"

namespace ptmon::report {

// A sentence or two for each of the finding's interleavings.
std::string what_went_wrong(const Catalog& catalog, const Finding& finding);

// "read at list.c:11", or "read of head at list.c:11".
std::string noun(const Catalog& catalog, const Access& access, bool with_variable);

// How memory was misused, and how that led to the crash, as `ptmon isolate` has found it.
std::string corruption_in_words(const Catalog& catalog, std::span<const Access> steps,
                                format::RootCause cause);

}  // namespace ptmon::report
