// The perf events that are chosen for each processor.

#include <fmt/core.h>

#include "common/hardware/pmu_events.h"
#include "common/hardware/pt_event.h"
#include "tests/support/machine/sysfs_tree.h"
#include "tests/support/property.h"
#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using ::testing::ElementsAre;

class Events : public SystemTest {
 protected:
  ~Events() override { unsetenv("LIBPFM_FORCE_PMU"); }

  std::string devices(const SysfsTree& tree) {
    fs::remove_all(scratch() / "devices");
    write_tree(scratch() / "devices", tree);
    return scratch() / "devices";
  }

  static std::vector<std::string> in_words(const os::SampledEvents& events) {
    std::vector<std::string> all;
    for (const os::SampledEvent& event : events.all()) {
      const auto& config = event.code.config;
      all.push_back(fmt::format("{}:{:#x},{},{} p{}", event.code.type, config[0], config[1],
                                config[2], event.precision) +
                    (event.leader ? fmt::format(" led by {:#x}", event.leader->config[0]) : ""));
    }
    return all;
  }

  // With no events in sysfs, only libpfm4 can give them.
  std::vector<std::string> from_libpfm(const char* model, SysfsTree tree) {
    setenv("LIBPFM_FORCE_PMU", model, 1);
    if (!tree.contains("cpu/events/mem-loads-aux"))
      std::erase_if(tree, [](const auto& file) { return file.first.starts_with("cpu/events/"); });
    return in_words(hardware::memory_events(devices(tree), true));
  }

  std::vector<std::string> from_sysfs(const SysfsTree& tree) {
    return in_words(hardware::memory_events(devices(tree), false));
  }
};

TEST_F(Events, HaswellSkylakeAndIceLakeHaveLoadsStoresAndHitm) {
  for (const char* model : {"hsw", "skl", "icx"})
    EXPECT_THAT(from_libpfm(model, haswell_pmu()),
                ElementsAre("4:0x1cd,30,0 p2", "4:0x82d0,0,0 p2", "4:0x4d2,0,0 p2"))
        << model;
}

TEST_F(Events, SapphireRapidsHasALeaderAndTheKernelsOwnStoreEvent) {
  EXPECT_THAT(from_libpfm("spr", sapphire_rapids_pmu()),
              ElementsAre("4:0x1cd,30,0 p2 led by 0x8203", "4:0x2cd,0,0 p2", "4:0x4d2,0,0 p2"));
}

TEST_F(Events, SysfsStandsInForLibpfm) {
  EXPECT_THAT(from_sysfs(haswell_pmu()), ElementsAre("4:0x1cd,30,0 p2", "4:0x82d0,0,0 p2"));
  setenv("LIBPFM_FORCE_PMU", "amd64_fam17h_zen2", 1);
  EXPECT_THAT(in_words(hardware::memory_events(devices(haswell_pmu()), true)),
              ElementsAre("4:0x1cd,30,0 p2", "4:0x82d0,0,0 p2"));
}

TEST_F(Events, AHybridProcessorHasThemForEachKindOfCore) {
  EXPECT_THAT(from_sysfs(alder_lake_pmu()),
              ElementsAre("4:0x1cd,30,0 p2 led by 0x8203", "4:0x2cd,0,0 p2", "10:0x5d0,30,0 p2",
                          "10:0x6d0,0,0 p2"));
  EXPECT_THAT(in_words(hardware::cycle_events(devices(alder_lake_pmu()))),
              ElementsAre("0:0x400000000,0,0 p0", "0:0xa00000000,0,0 p0"));
}

TEST_F(Events, IbsLeavesTheKernelOutOnlyWhereItCanAndHasPeriodsOfSixteens) {
  EXPECT_THAT(from_sysfs(zen_pmu(true)), ElementsAre("12:0x80000,0,1 p0"));
  EXPECT_THAT(from_sysfs(zen_pmu(false)), ElementsAre("12:0x80000,0,0 p0"));
  const os::SampledEvent event = hardware::memory_events(devices(zen_pmu(false)), false).all()[0];
  EXPECT_FALSE(event.can_exclude_kernel);
  EXPECT_EQ(event.usable_period(1 << 20), (1U << 20) + 16);
  EXPECT_EQ(event.usable_period(1), 0x90U);
}

TEST_F(Events, AVirtualPmuHasOnlyCycles) {
  EXPECT_THAT(from_sysfs(virtual_pmu()), ElementsAre());
  EXPECT_THAT(in_words(hardware::cycle_events(devices(virtual_pmu()))),
              ElementsAre("0:0x0,0,0 p0"));
  EXPECT_FALSE(hardware::has_pmu(devices({})));
}

TEST_F(Events, IntelPtHasTheTimingThatIsOffered) {
  constexpr uint64_t kBranchesAndTsc = 1 | 1 << 10 | 1 << 13;
  const auto config_on = [&](const SysfsTree& tree) {
    return hardware::PtEvent::find(devices(tree)).value_or(hardware::PtEvent()).code.config[0];
  };
  EXPECT_EQ(config_on(broadwell_pt()), kBranchesAndTsc);
  EXPECT_EQ(config_on(skylake_pt()), kBranchesAndTsc | 1 << 9 | 3 << 14 | 1 << 1 | 10 << 19);
  SysfsTree other = skylake_pt();
  other["intel_pt/caps/mtc_periods"] = "40";
  other["intel_pt/caps/cycle_thresholds"] = "3f";
  other["intel_pt/format/cyc"] = "config:40";
  EXPECT_EQ(config_on(other), kBranchesAndTsc | 1 << 9 | 6 << 14 | uint64_t{1} << 40 | 5 << 19);
  EXPECT_FALSE(hardware::PtEvent::find(devices(haswell_pmu())));
}

TEST_F(Events, AFieldTakesItsValueInItsBitsOrIsRefused) {
  expect_property([&] {
    const auto format =
        *rc::gen::container<std::string>(rc::gen::element('0', '1', '3', '6', '9', '-', ','));
    const auto value = *rc::gen::inRange<uint64_t>(0, 300);
    const hardware::EventSource source(
        devices({{"x/type", "1"}, {"x/format/field", "config1:" + format}}), "x");
    os::EventCode code;
    const bool is_set = source.set(code, "field", value);
    RC_ASSERT(code.config[0] == 0U && code.config[2] == 0U);
    RC_ASSERT(
        (is_set ? std::popcount(code.config[1]) <= std::popcount(value) : code.config[1] == 0));
  });
  os::EventCode code;
  EXPECT_TRUE(hardware::EventSource(devices(virtual_pmu()), "cpu").set(code, "event", 0x1c2));
  EXPECT_EQ(code.config[0], 0x1000000c2U);
}

}  // namespace
}  // namespace ptmon::testing
