// The findings of the production dumps in a folder, as orders that a hunt can try.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "lab/model/run.h"

namespace ptmon::lab {

struct ProductionOrder {
  // In the failing order. Each access is the sites, in this hunt's modules, that may stand for it.
  std::vector<std::vector<SiteKey>> accesses;
};

struct ProductionOrders {
  std::vector<ProductionOrder> orders;  // by rank
  std::vector<std::string> warnings;
};

// A folder without dumps has none. Dumps of earlier hunts give none either.
ProductionOrders read_production_orders(const std::filesystem::path& folder, const Run& traced);

}  // namespace ptmon::lab
