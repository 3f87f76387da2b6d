// `ptmon isolate`, as a developer uses it, and its rounds on the paper's examples.

#include "analysis/symbols/debug_info.h"
#include "analysis/x86/image.h"
#include "lab/hunt/hunt_state.h"
#include "lab/isolate/suppression_loop.h"
#include "tests/lab/marked_source.h"
#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using ::testing::Contains;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;

class Isolate : public SystemTest {
 protected:
  Isolate() { std::ofstream{notebook()}; }

  [[nodiscard]] std::string notebook() const { return scratch() / "notebook"; }

  Outcome isolate(const Command& program, int status) {
    Command command = ptmon({"isolate", "--dir", folder(), "--time", "20", "--"});
    command.insert(command.end(), program.begin(), program.end());
    Outcome outcome = run(command);
    EXPECT_EQ(outcome.status, status) << outcome.output << outcome.errors;
    return outcome;
  }
  Outcome corrupt(const std::string& way, int status, const std::string& level = "O2") {
    return isolate({explained("corrupt." + level), way, notebook()}, status);
  }
};

int root_line(const ReportedFinding& finding) {
  for (const ReportedAccess& access : finding.accesses) {
    if (access.part == "root") return access.line;
  }
  return 0;
}

using Way = std::pair<const char*, const char*>;
class Corruption : public Isolate,
                   public ::testing::WithParamInterface<std::tuple<Way, const char*>> {};

TEST_P(Corruption, IsTracedToItsRoot) {
  const auto [way, level] = GetParam();
  SCOPED_TRACE(corrupt(way.first, 1, level).output);
  const ReportedFinding finding = report().findings.at(0);
  EXPECT_EQ(finding.kind, "memory-error");
  EXPECT_EQ(finding.cause, way.second);
  EXPECT_THAT(finding.methods, ElementsAre("suppression"));
  EXPECT_EQ(root_line(finding), line_marked("corrupt.c", std::string("root ") + way.first));
  EXPECT_EQ(run(ptmon({"replay", folder()})).status, 1);
}

INSTANTIATE_TEST_SUITE_P(
    Isolate, Corruption,
    ::testing::Combine(
        ::testing::Values(Way{"field", "overrun"}, Way{"formatted", "overrun"},
                          Way{"other_thread", "overrun"}, Way{"decided", "overrun"},
                          Way{"heap", "heap-overflow"}, Way{"metadata", "heap-overflow"},
                          Way{"return", "stack-overflow"}, Way{"copied", "stack-overflow"},
                          Way{"appended", "stack-overflow"},
                          Way{"unwritten_block", "uninitialized-read"},
                          Way{"unwritten_local", "uninitialized-read"},
                          Way{"grown", "uninitialized-read"}, Way{"double_free", "double-free"},
                          Way{"reused_block", "use-after-free"}, Way{"through_branch", "bad-value"},
                          Way{"from_library", "bad-value"}, Way{"constant", "bad-value"}),
        ::testing::Values("O0", "O2")),
    [](const auto& test) {
      return std::string(std::get<0>(test.param).first) + "_" + std::get<1>(test.param);
    });

TEST_F(Isolate, MakesNoSystemCallWithASuppressedArgument) {
  corrupt("system_calls", 1);
  std::string written;
  std::ifstream(notebook()) >> written;
  EXPECT_THAT(written, ::testing::MatchesRegex("(\\[independent\\])+"));
}

TEST_F(Isolate, SaysSoWhenAReplayDiverges) {
  EXPECT_THAT(corrupt("wandering", 0).output, HasSubstr("a replay diverged"));
  EXPECT_THAT(dumps(), IsEmpty());
}

TEST_F(Isolate, SaysWhyThereIsNothingToIsolate) {
  EXPECT_THAT(corrupt("healthy", 0).output, HasSubstr("did not fail"));
  EXPECT_THAT(corrupt("wrong_status", 0).output, HasSubstr("exited with status 3"));
  EXPECT_THAT(corrupt("gives_up", 0).output, HasSubstr("nothing that the program stored"));
  EXPECT_THAT(report().findings, IsEmpty());
  EXPECT_THAT(isolate({scratch() / "absent"}, 2).errors, HasSubstr("cannot run"));
}

TEST_F(Isolate, HuntsForAnOrderThatFails) {
  isolate({PTMON_BUILD "/tests/subjects/corpus/null_on_stack"}, 1);
  const ReportedFinding finding = report().findings.at(0);
  EXPECT_EQ(finding.evidence, "confirmed");
  EXPECT_THAT(finding.methods, Contains("suppression"));
}

TEST_F(Isolate, TakesTheOrderThatAHuntHasLeft) {
  const std::string program = PTMON_BUILD "/tests/subjects/corpus/null_on_stack";
  ASSERT_EQ(run(ptmon({"hunt", "--dir", folder(), "--", program})).status, 1);
  EXPECT_THAT(isolate({program}, 1).errors, ::testing::Not(HasSubstr("hunting")));
}

TEST_F(Isolate, FigureFourIsAnAtomicityViolationOfLinesOneAndTwo) {
  isolate({explained("figures.O2"), "4"}, 1);
  const ReportedFinding finding = report().findings.at(0);
  EXPECT_EQ(finding.kind, "atomicity-violation");
  std::set<int> lines;
  for (const ReportedAccess& access : finding.accesses) lines.insert(access.line);
  EXPECT_THAT(lines,
              ElementsAre(line_marked("figures.c", "line 1"), line_marked("figures.c", "line 2")));
}

TEST_F(Isolate, FigureSixIsAWrongConstantInLineMinusOne) {
  isolate({explained("figures.O2"), "6"}, 1);
  EXPECT_EQ(report().findings.at(0).kind, "memory-error");
  EXPECT_EQ(root_line(report().findings.at(0)), line_marked("figures.c", "line -1"));
}

class Quiet : public lab::Observer {
  void say(std::string_view /*text*/) override {}
  void warn(std::string_view /*text*/) override {}
  void count(const lab::HuntCounts& /*counts*/) override {}
};

class SuppressionPaper : public ::testing::TestWithParam<const char*> {
 protected:
  // In the paper's terms, up to the first verdict: "crash T1 L4, defined T1 L3".
  std::vector<std::string> rounds_of(const std::string& figure) {
    const std::string program = explained(std::string("figures.") + GetParam());
    const lab::HuntOptions options{{{program, figure}},
                                   PTMON_BUILD "/lib/libptmon-lab.so",
                                   {},
                                   60'000'000'000,
                                   {},
                                   {},
                                   0,
                                   0,
                                   {}};
    Quiet observer;
    lab::HuntState state(options, observer);
    state.calibrate();
    state.trials.run_thoroughly({});
    lab::SuppressionLoop loop(state.trials, {});
    while (loop.advance() && !loop.rounds().back().verdict) {
    }
    const x86::Image image(program);
    const auto info = symbols::DebugInfo::open(image.elf());
    const auto place = [&](uint32_t thread, lab::SiteKey site) {
      int line = -1;
      while (line < 6 && line_marked("figures.c", "line " + std::to_string(line)) !=
                             info->frames_at(lab::offset_of(site)).back().line)
        ++line;
      return "T" + std::to_string(thread - 1) + " L" + std::to_string(line);
    };
    std::vector<std::string> rows;
    for (const lab::Round& round : loop.rounds()) {
      const lab::Definition& definition = round.direct.corruption.definition;
      rows.push_back("crash " + place(round.thread, round.fault.site) + ", defined " +
                     place(definition.thread, definition.site) +
                     (round.verdict ? ", harmful" : ""));
    }
    if (loop.is_complete()) rows.emplace_back("no failure");
    return rows;
  }
};

TEST_P(SuppressionPaper, FigureFive) {
  EXPECT_THAT(rounds_of("4"),
              ElementsAre("crash T1 L4, defined T1 L3", "crash T2 L4, defined T2 L3",
                          "crash T2 L5, defined T1 L2, harmful"));
}

TEST_P(SuppressionPaper, FigureSeven) {
  EXPECT_THAT(
      rounds_of("6"),
      ElementsAre("crash T1 L4, defined T1 L3", "crash T2 L4, defined T2 L3",
                  "crash T2 L5, defined T1 L2", "crash T2 L6, defined T2 L-1", "no failure"));
}

INSTANTIATE_TEST_SUITE_P(Isolate, SuppressionPaper, ::testing::Values("O0", "O2"),
                         [](const auto& test) { return test.param; });

class Stepping : public SystemTest {
 protected:
  std::pair<lab::Run, std::string> stepped(const lab::Subject& subject, lab::SteppingStart start) {
    lab::Runner runner(subject, PTMON_BUILD "/lib/libptmon-lab.so");
    runner.run({.probing = lab::Probing::kSurvey});
    lab::Run made =
        runner.run({.probing = lab::Probing::kSteps, .stepping = {start}, .keeps_output = true});
    std::ifstream output(runner.output());
    return {std::move(made), std::string(std::istreambuf_iterator<char>(output), {})};
  }
};

TEST_F(Stepping, LeavesARealProgramsOutputAsItIs) {
  const std::string text = PTMON_SOURCE "/README.md";
  const Command command{"pigz", "-n", "-p2", "-b32", "-c", text, explained("corrupt.O0")};
  const auto [made, output] = stepped({.command = command, .modules = {"libz.so"}}, {});
  EXPECT_TRUE(made.outcome.passed());
  EXPECT_TRUE(output == run(command).output);
  EXPECT_GT(made.stepped->summary.steps, 1'000'000U);
  EXPECT_THAT(made.stepped->misuses, IsEmpty());
}

TEST_F(Stepping, WaitsForItsStart) {
  const lab::Subject subject{{explained("corrupt.O2"), "field"}};
  EXPECT_EQ(stepped(subject, {UINT32_MAX, 0}).first.stepped->summary.origins, 0U);
  EXPECT_GT(stepped(subject, {}).first.stepped->summary.origins, 0U);
}

}  // namespace
}  // namespace ptmon::testing
