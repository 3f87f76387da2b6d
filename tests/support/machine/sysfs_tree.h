// What Linux lists under /sys/bus/event_source/devices on processors that the tests cannot have.
#pragma once

#include <filesystem>
#include <map>
#include <string>

namespace ptmon::testing {

// The contents of each file, by its path.
using SysfsTree = std::map<std::string, std::string>;

SysfsTree broadwell_pt();
SysfsTree skylake_pt();
// As Skylake's, with only one long MTC period, to suit a program that is single-stepped.
SysfsTree slow_pt();

SysfsTree haswell_pmu();  // Skylake and Ice Lake differ only in their precision
SysfsTree sapphire_rapids_pmu();
SysfsTree alder_lake_pmu();
SysfsTree zen_pmu(bool filters_in_software);
SysfsTree virtual_pmu();

void write_tree(const std::filesystem::path& devices, const SysfsTree& tree);

}  // namespace ptmon::testing
