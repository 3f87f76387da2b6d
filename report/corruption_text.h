#pragma once

#include "report/words.h"

namespace ptmon::report {

// How memory was misused, and how that led to the crash, as `ptmon isolate` has found it.
std::string corruption_in_words(const Catalog& catalog, std::span<const Access> steps,
                                format::RootCause cause);

}  // namespace ptmon::report
