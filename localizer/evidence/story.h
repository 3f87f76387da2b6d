// A finding's order and its figures, in words.
#pragma once

#include "localizer/evidence/finding.h"

namespace ptmon::localizer {

// "read at list.c:11", or "read of head at list.c:11".
std::string noun(const Catalog& catalog, const Access& access, bool with_variable);

// One clause for all its accesses.
std::string failing_order_in_words(const Catalog& catalog, const Finding& finding);

// A sentence.
std::string support_in_words(const Support& support);

}  // namespace ptmon::localizer
