#pragma once

#include "report/report.h"

namespace ptmon::report {

// For a group of failures that has no finding: what is known of its latest, and what is not. It
// calls the failure an ordinary bug only if the dump shows that no other thread had a part in it.
std::string why_no_finding(const Report& report, size_t group);

}  // namespace ptmon::report
