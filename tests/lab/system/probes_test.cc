// Programs behave the same with probes, and the trace shows what they did.

#include <csignal>
#include <fstream>
#include <sstream>

#include "lab/launch/runner.h"
#include "tests/support/system_test.h"

namespace ptmon::lab {
namespace {

using ::testing::Contains;
using ::testing::ContainsRegex;
using ::testing::Each;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::Not;

constexpr const char* kLibrary = PTMON_BUILD "/lib/libptmon-lab.so";
constexpr const char* kFolder = PTMON_BUILD "/tests/subjects/probed/";
constexpr uint64_t kLongestRun = 60'000'000'000;

std::string text_of(const std::filesystem::path& path) {
  std::ostringstream text;
  text << std::ifstream(path).rdbuf();
  return text.str();
}

Trial trial_with(Probing probing) {
  return {.probing = probing,
          .uses_virtual_time = true,
          .hang_after = kLongestRun,
          .keeps_output = true};
}

// Compares the ending and the output with a native run's. Returns that output.
std::string expect_unchanged(Runner& runner, std::initializer_list<Probing> probings,
                             Ending ending = Ending::kPassed) {
  const Run native = runner.run({.is_native = true, .keeps_output = true});
  std::string output = text_of(runner.output());
  EXPECT_EQ(native.outcome.ending, ending) << native.errors;
  for (const Probing probing : probings) {
    SCOPED_TRACE("probing " + std::to_string(static_cast<int>(probing)));
    const Run run = runner.run(trial_with(probing));
    EXPECT_EQ(run.outcome.ending, ending) << run.errors;
    EXPECT_EQ(run.outcome.code, native.outcome.code);
    EXPECT_EQ(text_of(runner.output()), output);
    EXPECT_GT(run.threads.size(), 1U);
  }
  EXPECT_GT(runner.probes().counts().shared, 0U);
  EXPECT_THAT(runner.probes().take_warnings(), IsEmpty());
  EXPECT_THAT(runner.probes().unmatched_modules(), IsEmpty());
  return output;
}

const LoadedModule& module_named(const Run& run, const std::string& name) {
  for (const LoadedModule& module : run.modules) {
    if (module.path.find(name) != std::string::npos) return module;
  }
  throw std::runtime_error(name + " was not loaded");
}

std::vector<uint64_t> stored_by(const Run& run, const std::string& module) {
  const uint32_t number = module_named(run, module).number;
  std::vector<uint64_t> values;
  for (const Event& event : run.events) {
    if (event.writes() && module_of(event.site) == number && !event.has(Event::kIsQuiet))
      values.push_back(event.value);
  }
  return values;
}

uint64_t stage_of(const Run& run) { return std::stoull(run.errors, nullptr, 16); }
constexpr uint64_t kCounterInStage = 128;

class Probes : public testing::SystemTest, public ::testing::WithParamInterface<const char*> {
 protected:
  void SetUp() override {
    unsetenv("DEBUGINFOD_URLS");
    if (!std::filesystem::exists(program())) GTEST_SKIP() << "clang is not installed";
  }

  static std::string name() { return std::string("probed.") + GetParam(); }
  static std::string program() { return kFolder + name(); }

  Runner& stage(const std::string& scene) {
    const std::string plug_in = std::string(kFolder) + "libprobed_plug_in.so";
    return runner_.emplace(Subject{.command = {program(), scene, plug_in}}, kLibrary);
  }
  std::string play(const std::string& scene, Ending ending = Ending::kPassed) {
    return expect_unchanged(
        stage(scene), {Probing::kSurvey, Probing::kTrace, Probing::kTraps, Probing::kAll}, ending);
  }
  Runner& runner() { return *runner_; }
  lab::Run trace(Probing probing = Probing::kTrace) { return runner_->run(trial_with(probing)); }

  // In the scene "race", the store of the pointer waits for its load.
  Trial overtaking(Probing probing) {
    stage("race").run(trial_with(Probing::kSurvey));
    const lab::Run run = trace(Probing::kShared);
    EXPECT_TRUE(run.outcome.passed());
    std::vector<StepKey> steps;
    for (const Event& event : run.events) {
      if (event.thread > 1 && event.value == stage_of(run) + kCounterInStage)
        steps.push_back(run.step_of(event));
    }
    Trial trial = trial_with(probing);
    trial.hold_timeout = kLongestRun;
    trial.schedule.holds = {{.at = steps.at(0), .until = steps.at(1), .flags = Hold::kStaysBehind}};
    return trial;
  }

 private:
  std::optional<Runner> runner_;
};

TEST_P(Probes, KeepRegistersFlagsTheRedZoneAndErrno) {
  EXPECT_EQ(play("state"), "changes 0 0\nchanges 0 0\n");
  const lab::Run run = trace(Probing::kAll);
  size_t switches = 0;
  for (size_t i = 1; i < run.events.size(); ++i) {
    const Event& event = run.events[i];
    switches += event.is_access() && event.thread != run.events[i - 1].thread ? 1 : 0;
  }
  EXPECT_GT(switches, 4U);
}

TEST_P(Probes, KeepExceptionsThreadExitsAndBacktraces) {
  EXPECT_THAT(play("exceptions"), HasSubstr("caught 42 at 404\nunwound to 606\nframes 3"));
}

TEST_P(Probes, FollowComputedJumpsAndTrapWhereNoJumpFits) {
  EXPECT_THAT(play("jumps"), HasSubstr("counter 90909090909090a3 blocked 1\n"));
  EXPECT_GT(runner().probes().counts().trapped, 0U);
  const lab::Run run = trace();
  std::vector<uint64_t> seen;
  Event last_read;
  for (const Event& event : run.events) {
    if (event.thread != 1 || event.address != stage_of(run) + kCounterInStage) continue;
    if (event.reads()) last_read = event;
    if (event.writes() && event.site == last_read.site) seen.push_back(last_read.value);
  }
  // The last two routines cannot be moved, so they have no probes.
  EXPECT_THAT(seen, ElementsAre(0, 1, 3, 4, 6, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17));
}

TEST_P(Probes, ShowHandlersTheOriginalFault) {
  const std::string output = play("faults");
  EXPECT_THAT(output, HasSubstr("default 1 own 0\nsignal 11 code 2 pc 0 address 10\n"));
  EXPECT_THAT(output, HasSubstr("stored 7 0 0\nsignal 8"));
  EXPECT_THAT(output, HasSubstr("signal 4"));
}

TEST_P(Probes, LetAFaultHandlerExit) { play("exit_in_handler", Ending::kStatus); }

TEST_P(Probes, LetATimerLeaveByLongjmp) {
  EXPECT_EQ(play("alarms"), "woken\nwoken\n");
  EXPECT_EQ(std::ranges::count(stored_by(trace(), name()), UINT64_MAX), 2);
}

TEST_P(Probes, ReportACrashAtTheOriginalInstruction) {
  play("crash", Ending::kSignal);
  const lab::Run run = trace(Probing::kAll);
  EXPECT_EQ(run.outcome.code, SIGSEGV);
  EXPECT_EQ(run.outcome.thread, 1U);
  EXPECT_EQ(run.outcome.fault_address, 24U);
  EXPECT_EQ(run.events.back().address, 24U);
  ASSERT_EQ(run.samples.size(), 1U);
  EXPECT_EQ(run.samples[0].registers.values[format::kRip],
            module_named(run, name()).head.bias + offset_of(run.events.back().site));
}

TEST_P(Probes, ReportAStackOverflowInTheProgram) {
  const lab::Run run = stage("overflow").run(trial_with(Probing::kAll));
  EXPECT_EQ(run.outcome.code, SIGSEGV);
  ASSERT_EQ(run.samples.size(), 1U);
  const format::Module& head = module_named(run, name()).head;
  EXPECT_LT(run.samples[0].registers.values[format::kRip] - head.begin, head.end - head.begin);
}

TEST_P(Probes, TraceLibraryRoutinesAndStringInstructionsAsRanges) {
  play("ranges");
  const lab::Run run = trace();
  std::string seen;
  for (const Event& event : run.events) {
    const uint64_t offset = event.address - stage_of(run);
    if (!event.has(Event::kIsRange) || event.thread != 1 || offset >= kCounterInStage) continue;
    seen +=
        (event.writes() ? " W" : " R") + std::to_string(offset) + "+" + std::to_string(event.size);
  }
  EXPECT_EQ(seen, " W0+20 R0+9 W64+9 R0+21 R15+6 W84+6 R0+10 R64+10 R0+24 W64+24");
}

TEST_P(Probes, CoverLibrariesFromTheirConstructorsOn) {
  EXPECT_EQ(play("plug_ins"), "stage 7001\nstage 7001\nstage 7001\nstage 7001\n");
  const lab::Run run = trace();
  EXPECT_THAT(stored_by(run, "libprobed_library"), ElementsAre(7000, 7001));
  EXPECT_EQ(std::ranges::count(stored_by(run, "libprobed_plug_in"), 7001), 4);
  EXPECT_FALSE(module_named(run, "libstdc++").is_probed);
}

TEST_P(Probes, LeaveChildrenOutOfTheTrace) {
  EXPECT_EQ(play("children"), "child 3 shell 9\nchild 6 shell 9\n");
  EXPECT_THAT(stored_by(trace(Probing::kAll), name()), Each(Not(555)));
}

TEST_P(Probes, FollowAWrapperThroughExec) {
  Runner wrapped({.command = {"sh", "-c", "scene=$(echo alarms); exec \"$0\" $scene", program()}},
                 kLibrary);
  expect_unchanged(wrapped, {Probing::kSurvey, Probing::kTrace});
  EXPECT_THAT(stored_by(wrapped.run(trial_with(Probing::kTrace)), name()), Contains(UINT64_MAX));
}

TEST_P(Probes, HoldAThreadAtASite) {
  Trial trial = overtaking(Probing::kTrace);
  for (const Probing probing : {Probing::kTrace, Probing::kShared, Probing::kTraps}) {
    trial.probing = probing;
    const lab::Run run = runner().run(trial);
    EXPECT_EQ(run.outcome.code, SIGSEGV);
    EXPECT_EQ(run.holds_given_up, 0U);
  }
}

class Debugger : public Probes {};

TEST_P(Debugger, StopsAndStepsAtSitesAndThenShowsTheFailure) {
  const std::string source = text_of(PTMON_SOURCE "/tests/subjects/probed/probed.cc");
  const std::string before = source.substr(0, source.find("// the gdb test stops here"));
  const std::string line = std::to_string(std::ranges::count(before, '\n') + 1);
  const std::string log = scratch() / "log";
  Trial trial = overtaking(Probing::kTraps);
  trial.debugger = {"gdb", "-batch", "-nx"};
  for (const std::string& command : std::vector<std::string>{
           "set logging file " + log, "set logging redirect on", "set logging enabled on",
           "break probed.cc:" + line + " if $_thread > 1", "run", "next", "next", "continue",
           "backtrace"}) {
    trial.debugger.insert(trial.debugger.end(), {"-ex", command});
  }
  runner().run(trial);
  const std::string shown = text_of(log);
  EXPECT_THAT(shown, ContainsRegex("hit Breakpoint 3.*stops here.*total = 1;.*counter = total;.*"
                                   "received signal SIGSEGV.*#0 [^\n]*consume"));
  EXPECT_THAT(shown, Not(HasSubstr("SIGILL")));
}

std::string build_name(const ::testing::TestParamInfo<const char*>& info) { return info.param; }
INSTANTIATE_TEST_SUITE_P(Builds, Probes, ::testing::Values("O2", "O0", "clang"), build_name);
INSTANTIATE_TEST_SUITE_P(Builds, Debugger, ::testing::Values("O0"), build_name);

class ProbedPackage : public testing::SystemTest {
 protected:
  void expect_same_output(Subject subject, const std::string& input) {
    subject.input = scratch() / "input";
    std::ofstream(subject.input) << input;
    Runner runner(subject, kLibrary);
    EXPECT_NE(expect_unchanged(runner, {Probing::kSurvey, Probing::kTrace, Probing::kAll}), "");
  }

  static std::string rows(size_t size, unsigned period) {
    std::string text;
    for (unsigned i = 0; text.size() < size; ++i)
      text += std::to_string(i * 7919 % period) + " row\n";
    return text;
  }
};

TEST_F(ProbedPackage, Pigz) {
  expect_same_output({.command = {"pigz", "-n", "-m", "-1", "-p3", "-b32"}, .modules = {"libz"}},
                     rows(70'000, 1009));
}

TEST_F(ProbedPackage, Xz) {
  expect_same_output({.command = {"xz", "-0", "-T3", "--block-size=5000"}, .modules = {"liblzma"}},
                     rows(15'000, 1009));
}

TEST_F(ProbedPackage, Zstd) {
  expect_same_output({.command = {"zstd", "-1", "-T3", "-B524288"}}, rows(1'100'000, 1009));
}

// A small cache makes the sorter start threads.
TEST_F(ProbedPackage, Sqlite) {
  expect_same_output({.command = {"sqlite3"}, .modules = {"libsqlite3"}}, R"(
      pragma threads = 2; pragma cache_size = 10;
      with recursive n(i) as (select 1 union all select i + 1 from n where i < 400)
      select i from n order by i * 7919 % 1009, zeroblob(10000);
  )");
}

}  // namespace
}  // namespace ptmon::lab
