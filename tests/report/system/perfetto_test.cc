#include "tests/support/perfetto_trace.h"
#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using ::testing::ContainsRegex;
using ::testing::ElementsAre;
using ::testing::EndsWith;
using ::testing::HasSubstr;
using ::testing::SizeIs;

class PerfettoCommand : public SystemTest {
 protected:
  static Outcome attempt(Command arguments) {
    arguments.insert(arguments.end(), {"--format", "perfetto"});
    return run(pt_localize(arguments));
  }

  static PerfettoTrace trace_of(const Command& arguments) {
    const Outcome outcome = attempt(arguments);
    EXPECT_EQ(outcome.status, 0) << outcome.errors;
    return PerfettoTrace(outcome.output);
  }

  void free_twice() {
    ASSERT_NE(run({subject("double_free.O2"), "ab"}, monitored({{"PTMON_RECOVER", "off"}})).status,
              0);
  }
};

TEST_F(PerfettoCommand, ShowsEveryEventOfADump) {
  free_twice();
  const std::string dump = dumps("failed").at(0);
  const PerfettoTrace trace = trace_of({"timeline", dump});
  const auto json =
      nlohmann::json::parse(run(pt_localize({"timeline", dump, "--format", "json"})).output);
  ASSERT_FALSE(json["events"].empty());
  EXPECT_THAT(trace.slices("event"), SizeIs(json["events"].size()));
  EXPECT_THAT(trace.tracks(), SizeIs(1 + json["threads"].size()));
  EXPECT_EQ(trace.slices("failure").at(0).name, "failure: SIGABRT");
}

TEST_F(PerfettoCommand, ShowsEverySampleOfARecording) {
  const std::string file = scratch() / "perf.data";
  const Outcome recorded = run({"/usr/bin/perf", "record", "-e", "cpu-clock:u", "-o", file,
                                subject("hot_counter"), "20000000"},
                               {{"HOME", scratch()}});
  if (recorded.status != 0) GTEST_SKIP() << "perf cannot record: " << recorded.errors;
  const auto json =
      nlohmann::json::parse(run(pt_localize({"timeline", file, "--format", "json"})).output);
  ASSERT_FALSE(json["samples"].empty());
  EXPECT_THAT(trace_of({"timeline", file}).slices("sample"), SizeIs(json["samples"].size()));
}

TEST_F(PerfettoCommand, JoinsTwoFrees) {
  free_twice();
  const PerfettoTrace trace = trace_of({folder()});
  EXPECT_THAT(trace.arrows("finding"),
              ElementsAre(ContainsRegex("T1 .1/2. free .* T2 .2/2. free")));
  const Report found = report();
  const std::vector<TraceSlice> frees = trace.slices("finding");
  ASSERT_THAT(frees, SizeIs(2));
  for (size_t i = 0; i < frees.size(); ++i) {
    EXPECT_EQ(frees[i].args["provenance"], "call");
    EXPECT_EQ(frees[i].args["position"],
              "double_free.c:" + std::to_string(found.findings.at(0).accesses.at(i).line));
  }
}

TEST_F(PerfettoCommand, JoinsTheLocksOfADeadlockAndThoseThatNeverCame) {
  const Child child({subject("three_locks.O2"), "abcd"}, monitored({{"PTMON_RECOVER", "off"}}));
  ASSERT_TRUE(eventually([&] { return !dumps("failed").empty(); }));
  const PerfettoTrace trace = trace_of({folder()});
  const std::vector<TraceSlice> locks = trace.slices("finding");
  ASSERT_THAT(locks, SizeIs(6));
  for (size_t i = 0; i < locks.size(); ++i) {
    EXPECT_THAT(locks[i].name, HasSubstr("[" + std::to_string(i + 1) + "/6] "));
    EXPECT_EQ(locks[i].args["executed"], i < 3);
  }
  EXPECT_THAT(locks.back().name, EndsWith("(never ran)"));
  EXPECT_THAT(trace.arrows("finding"), SizeIs(5));
}

TEST_F(PerfettoCommand, NeedsAFailedRunForAFolder) {
  ASSERT_EQ(run({subject("late_config.O2"), "wr"}, monitored()).status, 0);
  const Outcome outcome = attempt({folder()});
  EXPECT_EQ(outcome.status, 2);
  EXPECT_EQ(outcome.output, "");
  EXPECT_THAT(outcome.errors, HasSubstr("has failed"));
  EXPECT_THAT(trace_of({"timeline", dumps("passed").at(0)}).names_on("Run"), ElementsAre("passed"));
}

TEST_F(PerfettoCommand, IsRefusedForAPlan) {
  free_twice();
  const Outcome outcome = attempt({"plan", folder()});
  EXPECT_EQ(outcome.status, 2);
  EXPECT_THAT(outcome.errors, HasSubstr("a plan has no Perfetto form"));
  EXPECT_FALSE(fs::exists(fs::path(folder()) / "watch.plan"));
}

}  // namespace
}  // namespace ptmon::testing
