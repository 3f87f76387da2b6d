// `ptmon hunt` and `ptmon replay`, as a developer uses them.

#include <csignal>
#include <fstream>
#include <map>

#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using ::testing::AllOf;
using ::testing::Contains;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::Not;

constexpr const char* kCorpusSources = PTMON_SOURCE "/tests/subjects/corpus";
constexpr const char* kHunted = PTMON_BUILD "/tests/subjects/hunted_subject";
// A hunt that is to find nothing is bounded by runs, so that it proves as much on a slow machine.
constexpr int kRunsForSilence = 300;

std::string in_corpus(const std::string& name) {
  return PTMON_BUILD "/tests/subjects/corpus/" + name;
}

int runs_without_a_bug(const Outcome& outcome) {
  constexpr std::string_view kOpening = "No bug confirmed: ";
  return outcome.output.starts_with(kOpening) ? std::stoi(outcome.output.substr(kOpening.size()))
                                              : 0;
}

class Hunt : public SystemTest {
 protected:
  [[nodiscard]] Command hunt_command(const Command& options, const Command& program) const {
    Command command = ptmon({"hunt", "--dir", folder()});
    command.insert(command.end(), options.begin(), options.end());
    command.emplace_back("--");
    command.insert(command.end(), program.begin(), program.end());
    return command;
  }

  Outcome hunt(const Command& options, const Command& program, int status) {
    Outcome outcome = run(hunt_command(options, program));
    EXPECT_EQ(outcome.status, status) << outcome.output << outcome.errors;
    return outcome;
  }

  ReportedFinding confirm(const Command& options, const Command& program) {
    hunt(options, program, 1);
    const Outcome replayed = replay();
    EXPECT_EQ(replayed.status, 1) << replayed.errors;
    EXPECT_THAT(dumps("passed"), Not(IsEmpty()));
    ReportedFinding finding = report().findings.at(0);
    EXPECT_EQ(finding.evidence, "confirmed");
    return finding;
  }

  Outcome expect_silence(const Command& program) {
    Outcome outcome = hunt({"--runs", std::to_string(kRunsForSilence)}, program, 0);
    EXPECT_GE(runs_without_a_bug(outcome), kRunsForSilence) << outcome.output;
    EXPECT_THAT(dumps("failed"), IsEmpty());
    EXPECT_EQ(dumps("passed").size(), 1U);
    return outcome;
  }

  [[nodiscard]] Outcome replay() const { return run(ptmon({"replay", folder()})); }
};

struct Labels {
  std::string kind;
  std::map<std::string, std::set<int>> sides;  // a cycle through one function has only one
};

Labels labels_of(const fs::path& source) {
  constexpr std::string_view kKind = "// kind: ";
  Labels labels;
  std::ifstream file(source);
  int number = 1;
  for (std::string line; std::getline(file, line); ++number) {
    if (line.starts_with(kKind)) labels.kind = line.substr(kKind.size());
    for (const char* mark : {"@a", "@b"}) {
      if (line.find(mark) != std::string::npos) labels.sides[mark].insert(number);
    }
  }
  return labels;
}

std::set<std::string> corpus_sources() {
  std::set<std::string> names;
  for (const fs::directory_entry& entry : fs::directory_iterator(kCorpusSources)) {
    const fs::path& source = entry.path();
    if (source.extension().string().starts_with(".c")) names.insert(source.filename());
  }
  return names;
}

class Corpus : public Hunt, public ::testing::WithParamInterface<std::string> {};

TEST_P(Corpus, IsJudgedAsLabelled) {
  const fs::path source = fs::path(kCorpusSources) / GetParam();
  const Labels labels = labels_of(source);
  if (labels.kind == "none") {
    expect_silence({in_corpus(source.stem())});
    return;
  }
  const ReportedFinding finding = confirm({"--hang", "1.5"}, {in_corpus(source.stem())});
  EXPECT_EQ(finding.kind, labels.kind);
  std::vector<int> lines;
  for (const ReportedAccess& access : finding.accesses) lines.push_back(access.line);
  ASSERT_THAT(labels.sides, Not(IsEmpty()));
  for (const auto& [mark, side] : labels.sides)
    EXPECT_THAT(lines, Contains(::testing::AnyOfArray(side))) << mark;
}

INSTANTIATE_TEST_SUITE_P(Hunt, Corpus, ::testing::ValuesIn(corpus_sources()),
                         [](const auto& test) { return fs::path(test.param).stem().string(); });

TEST_F(Hunt, ConfirmsARaceInsideAStrippedSystemLibrary) {
  const ReportedFinding finding =
      confirm({"--module", "libsqlite3", "--time", "120"}, {in_corpus("shared_connection")});
  EXPECT_THAT(finding.accesses.at(0).module, HasSubstr("libsqlite3"));
}

TEST_F(Hunt, ConfirmsARaceBetweenOpenMpThreads) {
  EXPECT_THAT(confirm({}, {in_corpus("parallel_sum")}).variables, ElementsAre("sum"));
}

TEST_F(Hunt, AnOracleJudgesTheOutput) {
  EXPECT_EQ(confirm({"--oracle", "grep -q 'total 2'"}, {kHunted, "print"}).kind,
            "atomicity-violation");
  EXPECT_EQ(replay().output, "total 1\n");
}

TEST_F(Hunt, ALostUpdateThatFailsNothingIsNoFinding) { expect_silence({kHunted, "print"}); }

TEST_F(Hunt, StopsAfterTheGivenRuns) {
  const int runs = runs_without_a_bug(hunt({"--runs", "40"}, {kHunted, "print"}, 0));
  // The last attempt may be repeated twice, to take in sites that it found shared.
  EXPECT_THAT(runs, AllOf(::testing::Ge(40), ::testing::Le(42)));
}

TEST_F(Hunt, AStatusCanBeNormal) {
  EXPECT_THAT(confirm({"--ok-status", "3"}, {kHunted, "three"}).variables, ElementsAre("total"));
  EXPECT_THAT(replay().errors, HasSubstr("exited with status 4"));
}

TEST_F(Hunt, EveryRunReadsTheInputFromItsStart) {
  const fs::path input = scratch() / "input";
  std::ofstream(input) << "y";
  confirm({"--input", input}, {kHunted, "input"});
  std::ofstream(input) << "n";
  const Outcome replayed = replay();
  EXPECT_EQ(replayed.status, 0);
  EXPECT_THAT(replayed.errors, HasSubstr("not reproduced"));
}

TEST_F(Hunt, AUseOfFreedMemoryNeedsNoCrash) {
  const ReportedFinding finding = confirm({}, {kHunted, "free"});
  EXPECT_EQ(finding.kind, "order-violation");
  EXPECT_EQ(finding.accesses.at(0).op, "free");
}

TEST_F(Hunt, ItsOwnWaitsCauseNoFinding) { expect_silence({kHunted, "deadline"}); }

TEST_F(Hunt, ASkippedSleepCausesNoFinding) {
  EXPECT_THAT(expect_silence({kHunted, "watchdog"}).errors, Not(HasSubstr("--module")));
}

TEST_F(Hunt, AFailureThatIgnoresTheOrderIsNoFinding) {
  EXPECT_THAT(expect_silence({kHunted, "alternate", scratch() / "turn"}).errors,
              HasSubstr("That is no finding"));
}

TEST_F(Hunt, SaysWhenAProgramFailsInEveryOrder) {
  EXPECT_THAT(hunt({}, {kHunted, "always"}, 2).errors,
              AllOf(HasSubstr("fails in every order"), HasSubstr("--ok-status 3")));
  EXPECT_THAT(dumps(), IsEmpty());
}

TEST_F(Hunt, SaysWhenTheLimitForAHangIsTooShort) {
  const Command command = hunt_command({"--hang=0.1", "--trace-only"}, {in_corpus("long_sleep")});
  EXPECT_THAT(run(command).errors, HasSubstr("outlasts --hang"));
}

TEST_F(Hunt, BadInputGetsItsCause) {
  const std::vector<std::tuple<Command, Command, std::string>> cases = {
      {{}, {kHunted}, "no such way"},
      {{}, {kHunted, "input"}, "started no thread"},
      {{}, {scratch() / "missing"}, "missing"},
      {{"--time", "0"}, {kHunted}, "not a number of seconds"},
      {{"--runs", "0"}, {kHunted}, "--runs"},
      {{"--input", scratch()}, {kHunted}, "plain file"},
      {{"--module", "libnone"}, {kHunted, "print"}, "no module libnone"},
      {{"--failure-functions", "complain"}, {kHunted, "print"}, "a function complain"}};
  for (const auto& [options, program, cause] : cases)
    EXPECT_THAT(hunt(options, program, 2).errors, HasSubstr(cause));
  const Outcome replayed = replay();
  EXPECT_EQ(replayed.status, 2);
  EXPECT_THAT(replayed.errors, HasSubstr("replay.json"));
}

TEST_F(Hunt, AnInterruptLeavesNoProcess) {
  const fs::path note = scratch() / "pid";
  Child hunting(hunt_command({}, {kHunted, "linger", note}));
  pid_t pid = 0;
  ASSERT_TRUE(eventually([&] { return static_cast<bool>(std::ifstream(note) >> pid); }));
  kill(hunting.pid(), SIGINT);
  EXPECT_EQ(hunting.wait().status, -SIGINT);
  EXPECT_FALSE(fs::exists("/proc/" + std::to_string(pid)));
}

TEST_F(Hunt, ATraceAloneIsAnOrdinaryDump) {
  const std::string output = hunt({"--trace-only"}, {kHunted, "print"}, 0).output;
  const TimelineSummary summary = timeline(output.substr(0, output.find('\n')));
  EXPECT_EQ(summary.verdict, "passed");
  EXPECT_THAT(summary.ops, ::testing::IsSupersetOf({"read", "write", "create", "join"}));
}

TEST_F(Hunt, TriesAFindingFromProductionFirst) {
  ASSERT_EQ(run({kHunted, "late"}, monitored({{"PTMON_RECOVER", "off"}})).status, -SIGSEGV);
  confirm({}, {kHunted, "punctual"});
  EXPECT_THAT(run(pt_localize({folder(), "--format", "json"})).output,
              ::testing::ContainsRegex(R"("found_by": ?"production")"));
}

TEST_F(Hunt, ReplayRefusesARebuiltProgram) {
  const fs::path program = scratch() / "program";
  fs::copy_file(in_corpus("lost_increment"), program);
  hunt({"--companions", "0"}, {program}, 1);
  fs::copy_file(in_corpus("two_stage"), program, fs::copy_options::overwrite_existing);
  const Outcome replayed = replay();
  EXPECT_EQ(replayed.status, 2);
  EXPECT_THAT(replayed.errors, HasSubstr("has changed since the hunt"));
}

TEST_F(Hunt, ReplayFailsUnderGdbAfterABreakpoint) {
  hunt({"--companions", "0"}, {in_corpus("lost_increment")}, 1);
  const Outcome debugged =
      run(ptmon({"replay", "--gdb", folder(), "--", "-nx", "-batch", "-ex", "tbreak copy_blocks",
                 "-ex", "run", "-ex", "continue", "-ex", "backtrace"}));
  EXPECT_THAT(debugged.output + debugged.errors,
              AllOf(HasSubstr("hit Temporary breakpoint"), HasSubstr("SIGABRT"),
                    ::testing::ContainsRegex("main .* at .*lost_increment.c")));
}

}  // namespace
}  // namespace ptmon::testing
