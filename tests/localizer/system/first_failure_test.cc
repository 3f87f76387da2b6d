// Findings from one dump, with no plan and no passing run.

#include <csignal>

#include <fstream>
#include <sstream>

#include "tests/support/bugs.h"

namespace ptmon::testing {
namespace {

using ::testing::Contains;
using ::testing::Each;
using ::testing::ElementsAre;
using ::testing::Field;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::IsSupersetOf;

struct Scenario {
  std::string program;
  std::string source;
  std::string order;
  std::string name;
};

std::vector<Scenario> in_builds(const std::string& program, const std::string& source,
                                const std::vector<std::string>& builds,
                                const std::vector<std::pair<std::string, std::string>>& cases) {
  std::vector<Scenario> all;
  for (const std::string& build : builds) {
    for (const auto& [order, name] : cases)
      all.push_back({std::string(program).append(".").append(build), source, order, name});
  }
  return all;
}

std::string name_of(const ::testing::TestParamInfo<Scenario>& scenario) {
  std::string name = scenario.param.program + "_" + scenario.param.name;
  std::replace_if(
      name.begin(), name.end(), [](char letter) { return letter == '.' || letter == '-'; }, '_');
  return name;
}

class OneDump : public SystemTest {
 protected:
  void fail(const std::string& program, const std::string& order, const std::string& name = "") {
    const int status = run({subject(program), order, name},
                           monitored({{"PTMON_RECOVER", "off"}, {"PTMON_SOURCES", "sync"}}))
                           .status;
    ASSERT_TRUE(status != 0 && status != 98) << status;
  }

  [[nodiscard]] std::string text() const { return run(pt_localize({folder()})).output; }
};

class Race : public OneDump, public ::testing::WithParamInterface<Scenario> {};
class OrdinaryBug : public OneDump, public ::testing::WithParamInterface<Scenario> {};
class LibraryHabit : public OrdinaryBug {};
class OrdinaryBugUnderLoad : public OrdinaryBug {};

TEST_P(Race, IsNamedAtRankOne) {
  const Scenario& scenario = GetParam();
  fail(scenario.program, scenario.order, scenario.name);
  const Report found = report();
  SCOPED_TRACE(text());
  ASSERT_FALSE(found.findings.empty());
  ASSERT_GE(racy_lines(scenario.source, scenario.name).size(), 2U);
  EXPECT_THAT(lines_of(found.findings[0], scenario.source),
              IsSupersetOf(racy_lines(scenario.source, scenario.name)));
  EXPECT_EQ(found.findings[0].evidence, "inferred");
  EXPECT_FALSE(found.findings[0].is_tied);
}

TEST_P(OrdinaryBug, IsNotBlamedOnARace) {
  fail(GetParam().program, GetParam().order, GetParam().name);
  const Report found = report();
  EXPECT_THAT(found.findings, IsEmpty()) << text();
  EXPECT_THAT(found.groups,
              ElementsAre(Field(&ReportedGroup::why_no_finding, HasSubstr("ordinary bug"))));
}

TEST_P(LibraryHabit, IsNoBreachOfLockDiscipline) {
  fail(GetParam().program, GetParam().order, GetParam().name);
  EXPECT_THAT(report().findings, IsEmpty()) << text();
  EXPECT_THAT(text(), HasSubstr("It was fed by"));
}

// The rings have gone round, so only the code can show that there was no data race.
TEST_P(OrdinaryBugUnderLoad, IsNeitherBlamedOnARaceNorCalledOrdinary) {
  fail(GetParam().program, GetParam().order, GetParam().name);
  const Report found = report();
  EXPECT_THAT(found.findings, IsEmpty()) << text();
  EXPECT_THAT(found.groups,
              ElementsAre(Field(&ReportedGroup::why_no_finding, HasSubstr("no data race on it"))));
}

INSTANTIATE_TEST_SUITE_P(Shapes, Race,
                         ::testing::ValuesIn(in_builds("shapes", "shapes.c", {"O2", "O0"},
                                                       {{"wr", "in-libc"},
                                                        {"wr", "ended-writer"},
                                                        {"wr", "null-call"},
                                                        {"rw", "unborn-writer"},
                                                        {"cwr", "in-free"},
                                                        {"wr", "reused"}})),
                         name_of);
INSTANTIATE_TEST_SUITE_P(Container, Race,
                         ::testing::ValuesIn(in_builds("registry", "registry.cc", {"O2", "O0"},
                                                       {{"cwu", ""}})),
                         name_of);
INSTANTIATE_TEST_SUITE_P(BesideACursor, Race,
                         ::testing::ValuesIn(in_builds("life_cycle", "life_cycle.cc", {"O2", "O0"},
                                                       {{"wr", "cursor"}})),
                         name_of);
INSTANTIATE_TEST_SUITE_P(BetweenCriticalSections, Race,
                         ::testing::ValuesIn(in_builds("sections", "sections.c", {"O2", "O0"},
                                                       {{"abcwuz", "split"},
                                                        {"abcwuz", "after-unlock"}})),
                         name_of);
INSTANTIATE_TEST_SUITE_P(Lifetimes, Race,
                         ::testing::ValuesIn(in_builds("lifetimes", "lifetimes.c", {"O2", "O0"},
                                                       {{"abrhwu", "count"},
                                                        {"abpuf", "unfinished"}})),
                         name_of);
INSTANTIATE_TEST_SUITE_P(Library, LibraryHabit,
                         ::testing::ValuesIn(in_builds("library_habits", "", {"O2", "O0"},
                                                       {{"wr", "optional-lock"},
                                                        {"wr", "chance-lock"},
                                                        {"wr", "own-allocator"},
                                                        {"wr", "tear-down"},
                                                        {"wr", "atomic-count"},
                                                        {"wr", "single-writer"}})),
                         name_of);
INSTANTIATE_TEST_SUITE_P(
    Service, Race,
    ::testing::ValuesIn(in_builds("service", "service/sessions.c", {"O2", "O0", "shared"},
                                  {{"cwu", "cleared"}, {"hak", "late"}, {"gfs", "freed"}})),
    name_of);
INSTANTIATE_TEST_SUITE_P(Small, OrdinaryBug,
                         ::testing::ValuesIn(in_builds("ordinary_bugs", "", {"O2", "O0"},
                                                       {{"r", "bad-setting"},
                                                        {"r", "set-after-join"},
                                                        {"r", "use-after-join"},
                                                        {"wr", "handed-over"},
                                                        {"-", "bad-job"},
                                                        {"wr", "other-object"}})),
                         name_of);
INSTANTIATE_TEST_SUITE_P(StartUpAndExit, OrdinaryBug,
                         ::testing::ValuesIn(in_builds("life_cycle", "", {"O2", "O0"},
                                                       {{"wr", "unset"}})),
                         name_of);
INSTANTIATE_TEST_SUITE_P(Service, OrdinaryBugUnderLoad,
                         ::testing::ValuesIn(in_builds("service", "", {"O2", "O0", "shared"},
                                                       {{"p", "plain"}})),
                         name_of);

TEST_F(OneDump, TheMissingWriteIsMarkedAndTheReasonsAreGiven) {
  fail("late_config.O2", "rw");
  const Report found = report();
  ASSERT_EQ(found.findings.size(), 1U);
  EXPECT_THAT(found.findings[0].accesses, ElementsAre(Field(&ReportedAccess::executed, true),
                                                      Field(&ReportedAccess::executed, false)));
  EXPECT_THAT(found.findings[0].reasons, Contains(HasSubstr("same address")));
  EXPECT_THAT(text(), HasSubstr("(never ran)"));
  EXPECT_THAT(text(), HasSubstr("- It had not run"));
  EXPECT_THAT(run(pt_localize({"timeline", dumps().at(0)})).output,
              ::testing::ContainsRegex("T1 +write late_config.c.*: not yet run"));
}

TEST_F(OneDump, ATieIsReportedAndThePlanCoversIt) {
  fail("shapes.O2", "wr", "tie");
  const Report found = report();
  ASSERT_EQ(found.findings.size(), 2U) << text();
  EXPECT_THAT(found.findings, Each(Field(&ReportedFinding::is_tied, true)));
  std::set<int> lines = lines_of(found.findings[0], "shapes.c");
  lines.merge(lines_of(found.findings[1], "shapes.c"));
  EXPECT_THAT(lines, IsSupersetOf(racy_lines("shapes.c", "tie")));
  EXPECT_THAT(text(), HasSubstr("ties with another"));
  EXPECT_THAT(run(pt_localize({"plan", folder()})).output, HasSubstr("motto"));
}

TEST_F(OneDump, ThePlanProbesTheSuspectedWriterAmongTheInnocent) {
  fail("service.O2", "cwu", "cleared");
  const std::string plan = run(pt_localize({"plan", folder()})).output;
  EXPECT_THAT(plan,
              HasSubstr("each write to session::user at sessions.c:" +
                        std::to_string(*racy_lines("service/sessions.c", "cleared").rbegin())));
}

TEST_F(OneDump, ThePlanFollowsAJumpTableToAColdAbortAndGivesThatNoArgument) {
  fail("gives_up", "vwr");
  const std::string plan = run(pt_localize({"plan", folder()})).output;
  EXPECT_THAT(plan, HasSubstr("state, by probes"));
  EXPECT_THAT(plan, ::testing::Not(HasSubstr("verbosity")));
}

TEST_F(OneDump, AWatchdogsAbortIsExplainedAsAHang) {
  Child service({subject("stuck_flag.O2"), "cs"}, monitored({{"PTMON_SOURCES", "sync"}}));
  ASSERT_TRUE(eventually([&] { return service.output() == "stuck\n"; }));
  kill(service.pid(), SIGABRT);
  ASSERT_EQ(service.wait().status, -SIGABRT);
  const Report found = report();
  ASSERT_FALSE(found.findings.empty()) << text();
  EXPECT_THAT(lines_of(found.findings[0], "stuck_flag.c"),
              IsSupersetOf(racy_lines("stuck_flag.c")));
}

TEST_F(OneDump, TheProgramsOwnWatchdogIsOnlyTheMessengerOfAHang) {
  fail("watched.O2", "cswd", "lost-wake-up");
  const Report found = report();
  ASSERT_FALSE(found.findings.empty()) << text();
  EXPECT_THAT(lines_of(found.findings[0], "watched.c"), IsSupersetOf(racy_lines("watched.c")));
  EXPECT_THAT(text(), ::testing::AllOf(HasSubstr("is a watchdog"), HasSubstr(" waits in:")));
}

TEST_F(OneDump, AnAuditorThatFindsAFreshValueIsNoWatchdog) {
  fail("watched.O2", "-", "audit");
  EXPECT_THAT(text(),
              ::testing::AllOf(HasSubstr("assertion"), ::testing::Not(HasSubstr("is a watchdog"))));
}

TEST_F(OneDump, AWatchdogAlsoStandsForAThreadThatSpins) {
  fail("watched.O2", "sd", "spin");
  EXPECT_THAT(text(), ::testing::ContainsRegex("waits in:\n +#0 +watched.c:[0-9]+ in spin"));
}

TEST_F(OneDump, TheWordOfAHandWrittenLockIsNoRace) {
  fail("watched.O2", "sd", "spin-lock");
  EXPECT_THAT(report().findings, IsEmpty()) << text();
  EXPECT_THAT(text(), HasSubstr("It was fed by word"));
}

TEST_F(OneDump, NothingIsBlamedForDamageThatTheAllocatorMeets) {
  fail("library_habits.O2", "wr", "damaged-heap");
  EXPECT_THAT(report().findings, IsEmpty());
  EXPECT_THAT(text(), HasSubstr("The allocator found its heap damaged"));
}

TEST_F(OneDump, AMissingBinaryIsNoOrdinaryBug) {
  const fs::path copy = scratch() / "gone";
  fs::copy(subject("late_config.O2"), copy);
  ASSERT_EQ(run({copy, "rw"}, monitored({{"PTMON_RECOVER", "off"}})).status, -SIGSEGV);
  fs::remove(copy);
  EXPECT_THAT(report().groups, ElementsAre(Field(&ReportedGroup::why_no_finding,
                                                 HasSubstr("Nothing can be said about a race"))));
}

TEST_F(OneDump, HealthyRunsAddToTheReasons) {
  fail("late_config.O0", "rw");
  const auto says_healthy = Contains(HasSubstr("none of 1 healthy run"));
  EXPECT_THAT(report().findings.at(0).reasons, ::testing::Not(says_healthy));
  ASSERT_EQ(run({subject("late_config.O0"), "wr"}, monitored({{"PTMON_SOURCES", "sync"}})).status,
            0);
  EXPECT_THAT(report().findings.at(0).reasons, says_healthy);
}

TEST_F(OneDump, ExplainAddsTheCandidatesAndCitesLinesThatExist) {
  fail("late_config.O0", "rw");
  const std::string plain = run(pt_localize({folder()})).output;
  const std::string text = run(pt_localize({folder(), "--explain"})).output;
  ASSERT_THAT(text, ::testing::StartsWith(plain));
  EXPECT_THAT(text, HasSubstr("Kept as finding #1"));

  // The line that is cited for a reason must be the one that gives that reason.
  constexpr std::string_view kReason = "is to the same address. [";
  ASSERT_THAT(text, HasSubstr(kReason));
  std::istringstream citation(text.substr(text.find(kReason) + kReason.size()));
  std::string file;
  int number = 0;
  std::getline(citation, file, ':') >> number;
  std::ifstream source(PTMON_SOURCE "/" + file);
  std::string line;
  while (number-- > 0) std::getline(source, line);
  EXPECT_THAT(line, HasSubstr("Clue::kSameAddress")) << file;
}

TEST_F(OneDump, ExplainIsRefusedWhereItWouldDoNothing) {
  fail("late_config.O0", "rw");
  for (const Command& words : {Command{folder(), "--explain", "--format", "json"},
                               Command{"plan", folder(), "--explain"}}) {
    const Outcome outcome = run(pt_localize(words));
    EXPECT_NE(outcome.status, 0);
    EXPECT_THAT(outcome.errors, HasSubstr("--explain"));
  }
}

TEST_F(OneDump, AWriteBeforeACreationThatHasNotReturnedIsNoRace) {
  const std::string both = monitored().at("LD_PRELOAD") + ":" + subject("libpthread-2.slow.so");
  const Environment variables{
      {"LD_PRELOAD", both}, {"PTMON_RECOVER", "off"}, {"PTMON_SOURCES", "sync"}};
  ASSERT_EQ(run({subject("ordinary_bugs.O2"), "r", "bad-setting"}, monitored(variables)).status,
            -SIGSEGV);
  EXPECT_THAT(report().groups,
              ElementsAre(Field(&ReportedGroup::why_no_finding, HasSubstr("an ordinary bug"))))
      << text();
}

TEST_F(OneDump, BugsAndBuildsDoNotBlurEachOther) {
  for (int i = 0; i < 3; ++i) fail("shapes.O2", "wr", "in-libc");
  for (int i = 0; i < 2; ++i) fail("shapes.O2", "wr", "null-call");
  fail("shapes.O0", "wr", "in-libc");
  fail("ordinary_bugs.O2", "r", "bad-setting");
  const Report found = report();
  std::vector<std::pair<size_t, std::vector<size_t>>> groups;
  for (const ReportedGroup& group : found.groups) groups.emplace_back(group.dumps, group.findings);
  EXPECT_EQ(groups, (decltype(groups){{3, {1}}, {2, {2}}, {1, {}}, {1, {3}}})) << text();
  EXPECT_THAT(found.findings, ElementsAre(Field(&ReportedFinding::failed_runs, 3),
                                          Field(&ReportedFinding::failed_runs, 2),
                                          Field(&ReportedFinding::failed_runs, 1)));
  EXPECT_THAT(text(), ::testing::ContainsRegex("3 x shapes.O2 \\(build [0-9a-f]+\\)"));
}

}  // namespace
}  // namespace ptmon::testing
