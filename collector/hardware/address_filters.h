#pragma once

#include <string>
#include <string_view>

namespace ptmon::collector {

struct AddressFilters {
  std::string ranges;   // in the kernel's syntax; empty to trace everything
  std::string problem;  // why the list could not be used
};

// For the code of the loaded modules whose file names are in the list.
AddressFilters filters_for(std::string_view modules, unsigned most_ranges);

}  // namespace ptmon::collector
