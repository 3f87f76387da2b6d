#pragma once

#include "localizer/runs/runs.h"

namespace ptmon::report {

// A sentence for each kind of limit that a failed dump or its analysis has reached. Where several
// dumps have reached one, the latest gives the amounts.
std::vector<std::string> limits_in_words(const localizer::Runs& runs);

}  // namespace ptmon::report
