// Lock cycles in real processes.

#include "tests/support/recovery_test.h"

namespace ptmon::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::Field;
using ::testing::HasSubstr;

using Cycle = std::tuple<std::string, std::string, std::string>;

class BrokenCycle : public RecoveryTest, public ::testing::WithParamInterface<Cycle> {};
class Deadlock : public RecoveryTest {};

TEST_P(BrokenCycle, LetsEveryThreadThroughOnceAndIsReported) {
  const auto& [name, threads, build] = GetParam();
  const Outcome outcome = run({subject("cycles." + build), name, threads}, monitored());
  EXPECT_EQ(outcome.status, 0);
  EXPECT_EQ(outcome.output, threads + "\n");
  EXPECT_THAT(outcome.errors, HasSubstr("rolled back to release its locks"));
  const Report found = report();
  ASSERT_FALSE(found.findings.empty());
  EXPECT_EQ(found.findings[0].kind, "deadlock");
  EXPECT_THAT(found.recoveries, ::testing::Each(Field(&ReportedRecovery::outcome, "recovered")));
}

INSTANTIATE_TEST_SUITE_P(
    Recovery, BrokenCycle,
    ::testing::Combine(::testing::Values("mutexes", "rwlocks", "all_but_one_stored"),
                       ::testing::Values("2", "7"), ::testing::Values("O2", "O0")),
    [](const auto& cycle) {
      return std::get<0>(cycle.param) + "_" + std::get<1>(cycle.param) + "_" +
             std::get<2>(cycle.param);
    });

TEST_F(Deadlock, ThreadsThatHaveStoredStayWhereTheyAre) {
  Child child({subject("cycles.O2"), "after_stores", "3"}, monitored());
  ASSERT_TRUE(eventually([&] { return !dumps("failed").empty(); }));
  EXPECT_THAT(report().recoveries,
              ElementsAre(Field(&ReportedRecovery::reason, HasSubstr("shared store"))));
  EXPECT_THAT(run(ptmon({"status", std::to_string(child.pid())})).output,
              HasSubstr("0 recovered, 0 retrying, 1 not recovered"));
  EXPECT_FALSE(child.has_ended());
}

TEST_F(Deadlock, StaysWhenRecoveryIsOff) {
  Child child({subject("cycles.O2"), "mutexes", "2"}, monitored({{"PTMON_RECOVER", "off"}}));
  ASSERT_TRUE(eventually([&] { return !dumps("failed").empty(); }));
  EXPECT_THAT(report().symptoms, ElementsAre("deadlock"));
  EXPECT_FALSE(child.has_ended());
}

}  // namespace
}  // namespace ptmon::testing
