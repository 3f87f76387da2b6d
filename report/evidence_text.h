// Why a finding is believed, in words.
#pragma once

#include "report/words.h"

namespace ptmon::report {

// What passing runs or experiments have shown. It is empty for a method that uses neither.
std::string passing_runs_in_words(const Catalog& catalog, const Finding& finding);

// For a finding of the first-failure method, a sentence for each of its reasons.
std::vector<std::string> reasons_in_words(const Catalog& catalog, const Finding& finding);

// How to mend the bug, or an empty string.
std::string advice_in_words(const Catalog& catalog, const Finding& finding);

// "x == 3", and "x is 4" for the values that broke it.
std::string invariant_in_words(const BrokenInvariant& broken);
std::string values_in_words(const BrokenInvariant& broken);

}  // namespace ptmon::report
