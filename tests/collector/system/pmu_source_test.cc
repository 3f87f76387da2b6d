// The library's `pmu` source, against a simulated kernel.

#include "common/os/seccomp.h"
#include "tests/support/machine/machine_test.h"

namespace ptmon::testing {
namespace {

using ::testing::HasSubstr;
using ::testing::Not;

class PmuSource : public MachineTest {
 protected:
  // Two threads count in one variable, whose address the subject prints.
  Command contention(const std::string& sources = "pmu,sync") {
    return monitored_on_machine({subject("phases"), "contenders=2", "wait"},
                                {{"PTMON_SOURCES", sources}, {"LIBPFM_FORCE_PMU", "skl"}});
  }

  template <typename Condition>
  Timeline dump_until(Condition is_enough) {
    Timeline run_so_far;
    EXPECT_TRUE(eventually([&] {
      fs::remove_all(folder());
      if (run(ptmon({"dump", pid_on_machine()})).status != 0) return false;
      run_so_far = decoder.decode(only_dump());
      return is_enough(run_so_far);
    }));
    return run_so_far;
  }

  decoder::Decoder decoder;
};

struct Processor {
  std::string name;
  SysfsTree devices;
  bool gives_addresses;
  std::string note = {};
};

class EachPmu : public PmuSource, public ::testing::WithParamInterface<Processor> {};

TEST_P(EachPmu, SamplesEnterTheTimeline) {
  devices = GetParam().devices;
  const Child machine(contention());
  const auto threads_on_tally = [&](const Timeline& run) {
    std::set<ThreadId> threads;
    for (const Event& event : run.events) {
      if (event.provenance == Provenance::kSample &&
          decoder.catalog().location_name(run.objects[event.object].location) == "tally" &&
          decoder.catalog().site(event.site).function == "contend") {
        threads.insert(event.thread);
      }
    }
    return threads.size();
  };
  const auto contended = [&](const Timeline& run) {
    return std::any_of(run.samples.begin(), run.samples.end(),
                       [](const Sample& sample) { return sample.is_contended; });
  };
  const Timeline run = dump_until([&](const Timeline& so_far) {
    return threads_on_tally(so_far) == 2 && contended(so_far) == GetParam().gives_addresses;
  });
  EXPECT_NE(run.cost.sources & format::kPmu, 0U);
  EXPECT_EQ(machine.errors().empty(), GetParam().note.empty()) << machine.errors();
  EXPECT_THAT(machine.errors(), HasSubstr(GetParam().note));
}

INSTANTIATE_TEST_SUITE_P(Simulated, EachPmu,
                         ::testing::Values(Processor{"Haswell", haswell_pmu(), true},
                                           Processor{"SapphireRapids", sapphire_rapids_pmu(), true},
                                           Processor{"AlderLake", alder_lake_pmu(), true},
                                           Processor{"Zen", zen_pmu(true), true},
                                           Processor{"ZenWithAnOldKernel", zen_pmu(false), false,
                                                     "samples only cycles"},
                                           Processor{"VirtualMachine", virtual_pmu(), false}),
                         [](const auto& test) { return test.param.name; });

// The subject takes no lock and the timer is off, so nothing else could have offered the address.
TEST_F(PmuSource, SteersAWatchpointToTheContendedLine) {
  devices = haswell_pmu();
  const Child machine(contention("pmu,watch,sync"));
  const Timeline run = dump_until([](const Timeline& so_far) { return !so_far.watches.empty(); });
  ASSERT_FALSE(run.watches.empty());
  EXPECT_EQ(run.objects[run.watches[0].object].address / 64,
            std::stoull(machine.output(), nullptr, 16) / 64);
}

TEST_F(PmuSource, TheGovernorLengthensThePeriodOfAnEventThatFiresTooOften) {
  devices = haswell_pmu();
  const Child machine(contention());
  EXPECT_TRUE(eventually([&] {
    std::istringstream log(machine_file("log"));
    for (std::string line; std::getline(log, line);) {
      if (line.starts_with("period ") && line.ends_with("0x1cd") &&
          std::stoull(line.substr(7)) > 1 << 14)
        return true;
    }
    return false;
  }));
}

TEST_F(PmuSource, SamplesAreExportedForPerf) {
  devices = haswell_pmu();
  const Child machine(contention());
  const Timeline timeline =
      dump_until([](const Timeline& so_far) { return so_far.samples.size() > 10; });
  const fs::path file = scratch() / "perf.data";
  ASSERT_EQ(run(pt_localize({"export", dumps().at(0), file})).status, 0);
  std::istringstream lines(
      run({"/usr/bin/perf", "script", "-i", file, "-F", "addr,ip"}, {{"HOME", scratch()}}).output);
  std::multiset<std::pair<uint64_t, uint64_t>> theirs;
  for (uint64_t address = 0, instruction = 0; lines >> std::hex >> address >> instruction;)
    theirs.emplace(address, instruction);
  std::multiset<std::pair<uint64_t, uint64_t>> ours;
  for (const Sample& sample : timeline.samples) ours.emplace(sample.address, sample.instruction);
  EXPECT_EQ(ours, theirs);
}

TEST_F(PmuSource, LoadsLibpfmOnlyWhereThereIsAPmu) {
  const Environment named{{"PTMON_SOURCES", "pmu,sync"}};
  devices = {};
  EXPECT_THAT(run(monitored_on_machine({subject("phases"), "sleepers=1"}, named)).errors,
              HasSubstr("pmu is off: this processor"));
  EXPECT_THAT(machine_file("log"), Not(HasSubstr("libpfm")));
  if (os::is_filtered()) GTEST_SKIP() << "libpfm4 is never loaded under a seccomp filter";
  devices = haswell_pmu();
  EXPECT_EQ(run(monitored_on_machine({subject("phases"), "sleepers=1"}, named)).status, 0);
  EXPECT_THAT(machine_file("log"), HasSubstr("libpfm"));
}

}  // namespace
}  // namespace ptmon::testing
