#pragma once

#include <string>

#include "recovery/audit/audit.h"

namespace ptmon::audit {

// A line for each site.
std::string sites_as_text(const Audit& audit);

// The counts by kind, and by reason.
std::string summary_as_text(const Audit& audit);

std::string audit_as_json(const Audit& audit, bool with_sites);

}  // namespace ptmon::audit
