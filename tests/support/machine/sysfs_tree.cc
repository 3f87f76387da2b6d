#include "tests/support/machine/sysfs_tree.h"

#include <fstream>

namespace ptmon::testing {
namespace {

SysfsTree device(const std::string& name, const SysfsTree& files, SysfsTree others = {}) {
  for (const auto& [path, contents] : files) others[std::filesystem::path(name) / path] = contents;
  return others;
}

SysfsTree core(const std::string& name, const std::string& type, const SysfsTree& more) {
  return device(name, more,
                device(name, {{"type", type},
                              {"format/event", "config:0-7"},
                              {"format/umask", "config:8-15"},
                              {"format/ldlat", "config1:0-15"},
                              {"caps/max_precise", "3"}}));
}

SysfsTree golden_cove(const std::string& name) {
  return core(name, "4",
              {{"events/mem-loads", "event=0xcd,umask=0x1,ldlat=3"},
               {"events/mem-loads-aux", "event=0x03,umask=0x82"},
               {"events/mem-stores", "event=0xcd,umask=0x2"}});
}

}  // namespace

SysfsTree broadwell_pt() {
  return device("intel_pt", {{"type", "11"},
                             {"nr_addr_filters", "0"},
                             {"max_nonturbo_ratio", "20"},
                             {"tsc_art_ratio", "0:0"},
                             {"caps/mtc", "0"},
                             {"caps/mtc_periods", "0"},
                             {"caps/psb_cyc", "0"},
                             {"caps/psb_periods", "0"},
                             {"caps/cycle_thresholds", "0"},
                             {"format/pt", "config:0"},
                             {"format/cyc", "config:1"},
                             {"format/mtc", "config:9"},
                             {"format/tsc", "config:10"},
                             {"format/noretcomp", "config:11"},
                             {"format/branch", "config:13"},
                             {"format/mtc_period", "config:14-17"},
                             {"format/cyc_thresh", "config:19-22"},
                             {"format/psb_period", "config:24-27"}});
}

SysfsTree skylake_pt() {
  return device("intel_pt",
                {{"nr_addr_filters", "2"},
                 {"tsc_art_ratio", "168:2"},
                 {"caps/mtc", "1"},
                 {"caps/mtc_periods", "249"},
                 {"caps/psb_cyc", "1"},
                 {"caps/psb_periods", "3f"},
                 {"caps/cycle_thresholds", "3fff"}},
                broadwell_pt());
}

SysfsTree slow_pt() { return device("intel_pt", {{"caps/mtc_periods", "800"}}, skylake_pt()); }

SysfsTree haswell_pmu() {
  return core("cpu", "4",
              {{"caps/max_precise", "2"},
               {"events/mem-loads", "event=0xcd,umask=0x1,ldlat=3"},
               {"events/mem-stores", "event=0xd0,umask=0x82"}});
}

SysfsTree sapphire_rapids_pmu() { return golden_cove("cpu"); }

SysfsTree alder_lake_pmu() {
  SysfsTree tree = core("cpu_atom", "10",
                        {{"events/mem-loads", "event=0xd0,umask=0x5,ldlat=3"},
                         {"events/mem-stores", "event=0xd0,umask=0x6"}});
  tree.merge(golden_cove("cpu_core"));
  return tree;
}

SysfsTree zen_pmu(bool filters_in_software) {
  SysfsTree tree =
      device("ibs_op", {{"type", "12"}, {"format/cnt_ctl", "config:19"}}, virtual_pmu());
  if (filters_in_software) tree["ibs_op/format/swfilt"] = "config2:0";
  return tree;
}

SysfsTree virtual_pmu() {
  return device("cpu",
                {{"type", "4"}, {"format/event", "config:0-7,32-35"}, {"caps/max_precise", "0"}});
}

void write_tree(const std::filesystem::path& devices, const SysfsTree& tree) {
  std::filesystem::create_directories(devices);
  for (const auto& [path, contents] : tree) {
    std::filesystem::create_directories((devices / path).parent_path());
    std::ofstream(devices / path) << contents << "\n";
  }
}

}  // namespace ptmon::testing
