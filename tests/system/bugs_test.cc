// The main job, from a failure to the racing lines, on programs whose order is forced.

#include <fstream>

#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using ::testing::Contains;
using ::testing::Each;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::IsSupersetOf;

struct Bug {
  std::string source;
  std::string failing_order;
  std::vector<std::string> passing_orders;
  std::string symptom;
  std::string kind;
  std::string variable;
};

using Build = std::tuple<Bug, std::string>;

void PrintTo(const Bug& bug, std::ostream* out) {
  *out << bug.source;
}  // NOLINT: GoogleTest's name

std::vector<Bug> races() {
  return {
      {"late_config.c", "rw", {"wr"}, "SIGSEGV", "order-violation", "current_config"},
      {"cleared_field.c", "cwu", {"cuw", "wc"}, "SIGSEGV", "", "job::label"},
      {"stack_option.c", "rw", {"wr"}, "SIGFPE", "order-violation", "shards"},
      {"lost_update.c",
       "rdw",
       {"rwd", "drw"},
       "exit status 1",
       "atomicity-violation",
       "account::cents"},
      {"copied_value.c", "rw", {"wr"}, "assertion", "order-violation", "server_id"},
      {"torn_pair.c",
       "arb",
       {"rab", "abr"},
       "assertion",
       "multi-variable-atomicity-violation",
       "spare"},
      {"stuck_flag.c", "cs", {"sc"}, "hang or wrong result", "order-violation", "flushing"},
      {"thrown_state.cc",
       "arb",
       {"rab", "abr"},
       "uncaught exception",
       "atomicity-violation",
       "store::Volume::mounts"},
      {"early_delete.cc", "du", {"ud"}, "SIGSEGV", "order-violation", "Listener::(vtable pointer)"},
  };
}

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
  static std::string program() {
    return subject(fs::path(bug().source).replace_extension(std::get<1>(GetParam())));
  }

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

  static std::set<int> racy_lines() {
    std::ifstream source(PTMON_SOURCE "/tests/subjects/" + bug().source);
    std::set<int> lines;
    int number = 1;
    for (std::string line; std::getline(source, line); ++number) {
      if (line.ends_with("// racy")) lines.insert(number);
    }
    return lines;
  }

  void expect_named(const Report& found) {
    SCOPED_TRACE(run(pt_localize({folder()})).output);
    EXPECT_THAT(found.symptoms, Each(bug().symptom));
    ASSERT_EQ(found.findings.size(), 1U);
    const ReportedFinding& top = found.findings[0];
    EXPECT_THAT(top.kind, HasSubstr(bug().kind));
    if (!bug().variable.empty()) {
      EXPECT_THAT(top.variables, Contains(HasSubstr(bug().variable)));
    }
    std::set<int> lines;
    for (const ReportedAccess& access : top.accesses) {
      if (access.file.ends_with(bug().source)) lines.insert(access.line);
    }
    ASSERT_GE(racy_lines().size(), 2U);
    EXPECT_THAT(lines, IsSupersetOf(racy_lines()));
  }
};

class FirstFailure : public BugTest {};
class WatchedFailure : public BugTest {};
class RingsAlone : public BugTest {};

TEST_P(FirstFailure, PutsTheVariableInThePlan) {
  fail();
  EXPECT_THAT(report().symptoms, ::testing::ElementsAre(bug().symptom));
  EXPECT_THAT(plan(), HasSubstr(bug().variable));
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
  EXPECT_THAT(text, ::testing::ContainsRegex("Thread 2 +\\| Thread 1"));
  EXPECT_THAT(text, HasSubstr("current_config = &defaults"));
  EXPECT_THAT(text, HasSubstr("Instead, the write"));
  EXPECT_THAT(text, HasSubstr("Next: pt-localize timeline"));
}

}  // namespace
}  // namespace ptmon::testing
