// From a simulated processor's trace to the racing lines, with no watchpoint and no plan.

#include "tests/support/bugs.h"
#include "tests/support/machine/machine_test.h"

namespace ptmon::testing {
namespace {

// Stepping through the unwinder takes too long, and a hang has its own test.
std::vector<Bug> quick_races() {
  std::vector<Bug> bugs = races();
  std::erase_if(bugs, [](const Bug& bug) {
    return bug.symptom == "uncaught exception" || bug.symptom.starts_with("hang");
  });
  return bugs;
}

Bug race_in(const std::string& source) {
  const std::vector<Bug> bugs = races();
  return *std::find_if(bugs.begin(), bugs.end(),
                       [&](const Bug& bug) { return bug.source == source; });
}

class TracedBug : public MachineTest {
 protected:
  void pass(const Bug& bug, const std::string& program, const Environment& variables = {}) {
    for (const std::string& order : bug.passing_orders)
      ASSERT_EQ(run(monitored_on_machine({subject(program), order}, variables)).status, 0);
  }

  void expect_named_by_trace(const Bug& bug) {
    SCOPED_TRACE(run(pt_localize({folder()})).output);
    for (const fs::path& dump : dumps()) EXPECT_TRUE(decoder::read_dump(dump).watches.empty());
    const Report found = report({"--method", "access-pairs"});
    expect_named(bug, found);
    for (const ReportedFinding& finding : found.findings) EXPECT_EQ(finding.evidence, "observed");
  }
};

class TracedBugs : public TracedBug,
                   public ::testing::WithParamInterface<std::tuple<Bug, std::string>> {};

TEST_P(TracedBugs, AreNamedFromTheirFirstFailure) {
  const auto& [bug, build] = GetParam();
  const std::string program = bug.program(build == "O0" ? "O0" : "O2");
  const Environment variables{{"PTMON_RECOVER", "off"},
                              {"PTMON_PT_FILTER", build == "filtered" ? program : ""}};
  const Outcome failed =
      run(monitored_on_machine({subject(program), bug.failing_order}, variables));
  if (refuses_filters(failed)) GTEST_SKIP() << failed.errors;
  ASSERT_NE(failed.status, 0);
  {
    SCOPED_TRACE(run(pt_localize({folder(), "--method", "first-failure"})).output);
    expect_named(bug, report({"--method", "first-failure"}));
  }
  pass(bug, program, variables);
  expect_named_by_trace(bug);
}

INSTANTIATE_TEST_SUITE_P(Simulated, TracedBugs,
                         ::testing::Combine(::testing::ValuesIn(quick_races()),
                                            ::testing::Values("O2", "O0", "filtered")),
                         [](const auto& test) {
                           return std::get<0>(test.param).program("") + "_" +
                                  std::get<1>(test.param);
                         });

TEST_F(TracedBug, HasNoTieWhereTheRingsAloneHaveOne) {
  ASSERT_NE(
      run(monitored_on_machine({subject("shapes.O2"), "wr", "tie"}, {{"PTMON_RECOVER", "off"}}))
          .status,
      0);
  const Report found = report({"--method", "first-failure"});
  ASSERT_EQ(found.findings.size(), 1U);
  EXPECT_FALSE(found.findings[0].is_tied);
  const std::set<int> racy = racy_lines("shapes.c", "tie");
  const int ran = std::stoi(pid_on_machine()) % 2 == 0 ? *std::next(racy.rbegin()) : *racy.rbegin();
  EXPECT_THAT(lines_of(found.findings[0], "shapes.c"), ::testing::Contains(ran));
}

TEST_F(TracedBug, IsNamedAfterARollbackHasFailedToo) {
  const Bug bug = race_in("cleared_field.c");
  ASSERT_NE(run(monitored_on_machine({subject(bug.program("O2")), bug.failing_order})).status, 0);
  pass(bug, bug.program("O2"));
  expect_named_by_trace(bug);
}

TEST_F(TracedBug, OfAHangIsNamedFromALiveDump) {
  const Bug bug = race_in("stuck_flag.c");
  {
    const Child machine(monitored_on_machine({subject(bug.program("O2")), bug.failing_order}));
    ASSERT_TRUE(eventually([&] { return machine.output() == "stuck\n"; }));
    ASSERT_EQ(run(ptmon({"dump", "--failed", pid_on_machine()})).status, 0);
  }
  pass(bug, bug.program("O2"));
  expect_named_by_trace(bug);
}

TEST_F(TracedBug, IsNotMadeUpForACrashThatNoThreadCaused) {
  ASSERT_NE(
      run(monitored_on_machine({subject("phases"), "brief=2", "crash"}, {{"PTMON_RECOVER", "off"}}))
          .status,
      0);
  ASSERT_EQ(run(monitored_on_machine({subject("phases"), "brief=2"})).status, 0);
  EXPECT_TRUE(report().findings.empty());
}

}  // namespace
}  // namespace ptmon::testing
