// The main job, from a failure to the racing lines, on programs whose order is forced.

#include "tests/support/bugs.h"

namespace ptmon::testing {
namespace {

using ::testing::HasSubstr;
using ::testing::IsEmpty;

using Build = std::tuple<Bug, std::string>;

std::vector<Bug> bugs_that_the_rings_show() {
  return {
      {"double_free.c", "ab", {}, "SIGABRT", "memory-error", ""},
      {"early_delete.cc", "du", {}, "SIGSEGV", "order-violation", "Listener::(vtable pointer)"},
      {"three_locks.cc", "abcd", {}, "deadlock", "deadlock", "index_lock"},
  };
}

class BugTest : public SystemTest, public ::testing::WithParamInterface<Build> {
 protected:
  static const Bug& bug() { return std::get<0>(GetParam()); }
  static std::string program() { return subject(bug().program(std::get<1>(GetParam()))); }

  void fail(Environment more = {}) {
    more.emplace("PTMON_RECOVER", "off");
    const size_t before = dumps("failed").size();
    Child child({program(), bug().failing_order}, monitored(more));
    if (bug().symptom.starts_with("hang")) {
      ASSERT_TRUE(eventually([&] { return child.output() == "stuck\n"; }));
      dump_live(child, true);
    } else if (bug().symptom == "deadlock") {
      ASSERT_TRUE(eventually([&] { return dumps("failed").size() > before; }));
    } else {
      ASSERT_NE(child.wait().status, 0);
    }
  }

  std::string plan() {
    const Outcome outcome = run(pt_localize({"plan", folder()}));
    EXPECT_EQ(outcome.status, 0) << outcome.errors;
    return outcome.output;
  }

  void expect_named(const Report& found) {
    SCOPED_TRACE(run(pt_localize({folder()})).output);
    testing::expect_named(bug(), found);
  }
};

class FirstFailure : public BugTest {};
class WatchedFailure : public BugTest {};
class ProbedFailure : public BugTest {};
class RingsAlone : public BugTest {};

TEST_P(FirstFailure, PutsTheVariableInThePlan) {
  fail();
  EXPECT_THAT(report().symptoms, ::testing::ElementsAre(bug().symptom));
  EXPECT_THAT(plan(), HasSubstr(bug().variable));
}

TEST_P(FirstFailure, NamesTheRacingLinesFromTheRingsAlone) {
  fail({{"PTMON_SOURCES", "sync"}});
  const Report found = report({"--method", "first-failure"});
  expect_named(found);
  ASSERT_FALSE(found.findings.empty());
  EXPECT_THAT(found.findings[0].methods, ::testing::Contains("first-failure"));
}

TEST_P(WatchedFailure, NamesTheRacingLines) {
  SKIP_WITHOUT_WATCHPOINTS();
  fail();
  plan();
  for (const std::string& order : bug().passing_orders)
    ASSERT_EQ(run({program(), order}, monitored()).status, 0);
  fail();
  const Report found = report();
  EXPECT_EQ(found.failed, 2);
  EXPECT_EQ(found.passed, std::ssize(bug().passing_orders));
  expect_named(found);
  ASSERT_FALSE(found.findings.empty());
  EXPECT_EQ(found.findings[0].evidence, "observed");
}

// As in a container, where perf_event_open is denied.
TEST_P(ProbedFailure, NamesTheRacingLines) {
  const Environment sources{{"PTMON_SOURCES", "probe,sync"}};
  fail(sources);
  EXPECT_THAT(plan(), HasSubstr("by probes on"));
  for (const std::string& order : bug().passing_orders)
    ASSERT_EQ(run({program(), order}, monitored(sources)).status, 0);
  fail(sources);
  const Report found = report();
  expect_named(found);
  ASSERT_FALSE(found.findings.empty());
  // Unoptimized code has no padding and few long instructions, so a jump may find no room.
  if (std::get<1>(GetParam()) == "O0" && found.findings[0].evidence == "inferred") {
    EXPECT_THAT(run(pt_localize({folder()})).output, HasSubstr("A probe was left out at"));
  } else {
    EXPECT_EQ(found.findings[0].evidence, "observed");
  }
}

TEST_P(RingsAlone, NameTheLinesFromOneFailure) {
  fail({{"PTMON_SOURCES", "sync"}});
  expect_named(report());
}

auto builds_of(const std::vector<Bug>& bugs) {
  return ::testing::Combine(::testing::ValuesIn(bugs), ::testing::Values("O2", "O0"));
}

std::string name_of(const ::testing::TestParamInfo<Build>& build) {
  return fs::path(std::get<0>(build.param).source).stem().string() + "_" + std::get<1>(build.param);
}

INSTANTIATE_TEST_SUITE_P(Bugs, FirstFailure, builds_of(races()), name_of);
INSTANTIATE_TEST_SUITE_P(Bugs, WatchedFailure, builds_of(races()), name_of);
INSTANTIATE_TEST_SUITE_P(Bugs, ProbedFailure, builds_of(races()), name_of);
INSTANTIATE_TEST_SUITE_P(Bugs, RingsAlone, builds_of(bugs_that_the_rings_show()), name_of);

class Watched : public SystemTest {
 protected:
  void SetUp() override { SKIP_WITHOUT_WATCHPOINTS(); }

  void fail_and_plan(const Command& command) {
    ASSERT_NE(run(command, monitored()).status, 0);
    ASSERT_EQ(run(pt_localize({"plan", folder()})).status, 0);
  }
};

TEST_F(Watched, ACrashInOneThreadIsNotBlamedOnARace) {
  const std::string program = subject("plain_crash.O2");
  fail_and_plan({program, "tm"});
  ASSERT_EQ(run({program, "mt"}, monitored()).status, 0);
  ASSERT_NE(run({program, "tm"}, monitored()).status, 0);
  EXPECT_THAT(report().findings, IsEmpty());
}

TEST_F(Watched, AHotLocationIsSampledAndTheDumpSaysSo) {
  constexpr size_t kRounds = 1'000'000;
  fail_and_plan({subject("hot_counter")});
  ASSERT_EQ(run({subject("hot_counter"), std::to_string(kRounds)}, monitored()).status, 0);
  const TimelineSummary summary = timeline(dumps("passed").at(0));
  EXPECT_GT(summary.hits, 0U);
  EXPECT_LT(summary.hits, kRounds / 100);
  EXPECT_GT(summary.watches_cut_short, 0U);
}

TEST_F(Watched, TheTextReportShowsTheThreadsSideBySide) {
  const std::string program = subject("late_config.O2");
  fail_and_plan({program, "rw"});
  run({program, "wr"}, monitored());
  run({program, "rw"}, monitored());
  const std::string text = run(pt_localize({folder()})).output;
  EXPECT_THAT(text, ::testing::ContainsRegex(R"(Thread 2( \([^)]+\))? +\| Thread 1)"));
  EXPECT_THAT(text, HasSubstr("current_config = &defaults"));
  EXPECT_THAT(text, HasSubstr("Instead, the write"));
  EXPECT_THAT(text, HasSubstr("Next: pt-localize timeline"));
}

}  // namespace
}  // namespace ptmon::testing
