// What becomes of a failure while it is retried: its time limit, its dump, and when it is called
// recovered.

#include <csignal>

#include "tests/support/recovery_test.h"

namespace ptmon::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::Field;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::SizeIs;

class Retry : public RecoveryTest {
 protected:
  [[nodiscard]] Environment without_limit() const {
    return monitored({{"PTMON_RECOVER_MS", "60000"}});
  }

  static bool is_rolled_back(const Child& child, long times = 1) {
    return eventually([&] { return count_lines(child.errors()) >= times; });
  }

  void expect_only(const std::string& outcome) const {
    EXPECT_THAT(report().recoveries, ElementsAre(Field(&ReportedRecovery::outcome, outcome)));
  }
};

class RetryCase : public Retry, public ::testing::WithParamInterface<std::string> {
 protected:
  static Command command() { return {subject("retries.O2"), GetParam()}; }
};
class UnfinishedRetry : public RetryCase {};
class HopelessRetry : public RetryCase {};
class PassedRetry : public RetryCase {};

TEST_P(UnfinishedRetry, LeavesAFailedDump) {
  EXPECT_GE(run_until_rolled_back(command()).status, 0);
  EXPECT_THAT(dumps("recovered"), IsEmpty());
  expect_only("unfinished");
}

INSTANTIATE_TEST_SUITE_P(Recovery, UnfinishedRetry,
                         ::testing::Values("replaced", "computing", "waiting_for_a_lock",
                                           "blocked_in_a_handler", "blocked_on_a_signal_stack",
                                           "exit_in_a_handler", "backed_out",
                                           "exit_in_a_removed_handler",
                                           "exit_on_a_watchdogs_abort"),
                         name_of_case);

TEST_P(HopelessRetry, RunsOutOfTime) {
  Child child(command(), monitored({{"PTMON_RECOVER_MS", "100"}}));
  ASSERT_TRUE(eventually([&] { return child.has_ended() || !dumps("recovered").empty(); }));
  ASSERT_THAT(dumps("recovered"), IsEmpty());
  EXPECT_EQ(child.wait().status, -SIGABRT);
  expect_only("gave-up");
}

INSTANTIATE_TEST_SUITE_P(Recovery, HopelessRetry,
                         ::testing::Values("hopeless", "hopeless_and_slow",
                                           "hopeless_and_contended"),
                         name_of_case);

TEST_P(PassedRetry, HasItsFailedDumpReplacedWhileTheProcessRuns) {
  Child child(command(), without_limit());
  ASSERT_TRUE(is_rolled_back(child));
  EXPECT_THAT(dumps("failed"), SizeIs(1));
  child.send("\n");
  ASSERT_TRUE(eventually([&] { return dumps("failed").empty(); }));
  expect_only("recovered");
  EXPECT_THAT(run(ptmon({"status", std::to_string(child.pid())})).output,
              HasSubstr("1 recovered, 0 retrying"));
}

INSTANTIATE_TEST_SUITE_P(Recovery, PassedRetry,
                         ::testing::Values("then_blocked", "then_computing",
                                           "then_skipping_the_lock"),
                         name_of_case);

TEST_F(Retry, LeavesItsDumpWhenTheProcessIsKilled) {
  for (const int signal : {SIGTERM, SIGKILL}) {
    fs::remove_all(folder());
    Child child({subject("retries.O2"), "then_blocked"}, without_limit());
    ASSERT_TRUE(is_rolled_back(child));
    kill(child.pid(), signal);
    EXPECT_EQ(child.wait().status, -signal);
    expect_only("unfinished");
    EXPECT_THAT(report().symptoms, ElementsAre("SIGSEGV"));
  }
}

TEST_F(Retry, LeavesADumpAfterRecoveriesHaveUsedUpTheAllowance) {
  constexpr int kRecoveries = 6;
  Child child({subject("flicker.O2"), "100"}, without_limit());
  for (int round = 1; round <= kRecoveries; ++round) {
    ASSERT_TRUE(is_rolled_back(child, round));
    child.send("\n");
  }
  ASSERT_TRUE(is_rolled_back(child, kRecoveries + 1));
  EXPECT_TRUE(
      eventually([&] { return dumps("recovered").size() == 4 && dumps("failed").size() == 1; }));
}

}  // namespace
}  // namespace ptmon::testing
