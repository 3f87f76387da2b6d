// The commands on bad input, and on binaries that are stripped, moved or rebuilt.

#include <sys/stat.h>

#include <csignal>
#include <fstream>

#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using ::testing::AllOf;
using ::testing::HasSubstr;

class Commands : public SystemTest {
 protected:
  static void expect_error(const Command& command, const std::string& cause) {
    const Outcome outcome = run(command);
    EXPECT_EQ(outcome.status, 2) << cause;
    EXPECT_THAT(outcome.errors, HasSubstr(cause));
    EXPECT_EQ(outcome.output, "");
  }

  // A copy of a subject, for a test to change after it has failed.
  std::string failed_copy() {
    std::string copy = scratch() / "service";
    fs::copy_file(subject("double_free.O2"), copy);
    EXPECT_EQ(run({copy, "ab"}, monitored()).status, -SIGABRT);
    return copy;
  }

  ReportedAccess first_access(const Command& more = {}) {
    return report(more).findings.at(0).accesses.at(0);
  }
};

TEST_F(Commands, MistakesAreNamed) {
  expect_error(pt_localize({}), "is required");
  expect_error(pt_localize({folder()}), "No such file");
  expect_error(pt_localize({scratch()}), "no dumps in");
  expect_error(pt_localize({scratch(), "--format", "xml"}), "xml");
  expect_error(pt_localize({"timeline", scratch()}), "is a folder");
  expect_error(pt_localize({subject("habits")}), "not a ptmon dump");
  expect_error(pt_localize({"timeline", "x", "--format", "html"}), "only findings have the form");
  expect_error(pt_localize({"plan", scratch(), "--format", "sarif"}),
               "only findings have the form");
  expect_error(ptmon({"status", "--dir", scratch()}), "--format prometheus");
  expect_error(ptmon({"status", "--format", "prometheus", "--dir", folder()}), "No such file");
  expect_error(ptmon({"dump", "seven"}), "seven");
  expect_error(ptmon({"dump", "2147483647"}), "no process");
  expect_error(ptmon({"status", std::to_string(getpid())}), "does not run under the monitor");
  expect_error(ptmon({"run", "--dir", folder(), "--", "/no/such/program"}),
               "cannot run /no/such/program");
  expect_error(ptmon({"run", "--dir", "/dev/null/dumps", "--", "true"}), "cannot write dumps");
}

TEST_F(Commands, PassingRunsAloneGiveNoFindingAndNoPlan) {
  ASSERT_EQ(run({subject("late_config.O2"), "wr"}, monitored()).status, 0);
  EXPECT_TRUE(report().findings.empty());
  expect_error(pt_localize({"plan", folder()}), "has failed");
}

TEST_F(Commands, MetricsCountLiveFailuresAndTheDumpsOfCrashes) {
  const std::string odd_folder = scratch() / "a \"b\" \\ \n \xff";
  const Environment environment = monitored({{"PTMON_DIR", odd_folder}});
  ASSERT_EQ(run({subject("double_free.O2"), "ab"}, environment).status, -SIGABRT);
  const Child child({subject("cycles.O2"), "after_stores", "3"}, monitored());
  ASSERT_TRUE(eventually([&] { return !dumps("failed").empty(); }));

  const std::string pid = std::to_string(child.pid());
  const Outcome outcome =
      run(ptmon({"status", pid, "--format", "prometheus", "--dir", odd_folder}));
  const std::string process = "{pid=\"" + pid + "\",program=\"" + subject("cycles.O2") + "\"";
  EXPECT_THAT(outcome.output,
              AllOf(HasSubstr("# TYPE ptmon_failures_total counter\nptmon_failures_total" +
                              process + ",outcome=\"recovered\"} 0\nptmon_failures_total" +
                              process + ",outcome=\"not_recovered\"} 1\n"),
                    HasSubstr("ptmon_budget_ratio" + process + "} 0.01\n"),
                    HasSubstr("ptmon_folder_dumps{folder=\"" + scratch().string() +
                              "/a \\\"b\\\" \\\\   \uFFFD\",verdict=\"failed\"} 1\n")));
}

TEST_F(Commands, DamagedDumpsAreNamedAndTheRestAreUsed) {
  failed_copy();
  const fs::path good = dumps().at(0);
  const auto damaged = [&](const std::string& name, std::streamoff offset) {
    fs::path path = fs::path(folder()) / name;
    fs::copy_file(good, path);
    std::fstream(path, std::ios::in | std::ios::out).seekp(offset).put('\x7e');
    return path;
  };
  damaged("foreign.ptdump", 0);
  damaged("newer.ptdump", 8);
  damaged("corrupt.ptdump", 90);
  fs::resize_file(damaged("cut.ptdump", 5000), 1000);
  ASSERT_EQ(mkfifo((folder() + "/pipe").c_str(), 0600), 0);
  const Report found = report();
  EXPECT_EQ(found.findings.size(), 1U);
  EXPECT_THAT(
      found.errors,
      AllOf(HasSubstr("foreign.ptdump: not a ptmon dump"),
            HasSubstr("newer.ptdump: written in format"), HasSubstr("pipe: not a plain file"),
            HasSubstr("corrupt.ptdump: corrupt"), HasSubstr("cut.ptdump: truncated")));
}

TEST_F(Commands, InputPastALimitIsRefusedUnread) {
  const auto with_hole = [&](const fs::path& path, const std::string& start, uintmax_t size) {
    std::ofstream(path) << start;
    fs::resize_file(path, size);
    return path.string();
  };
  constexpr uintmax_t kGiB = uintmax_t{1} << 30;
  expect_error(pt_localize({with_hole(scratch() / "a.ptdump", "PTMONDMP\1", kGiB + 1)}),
               "larger than 1 GiB");
  expect_error(pt_localize({"timeline", with_hole(scratch() / "perf.data", "PERFILE2", 17 * kGiB)}),
               "larger than 16 GiB");
  expect_error(pt_localize({"timeline", "/dev/zero"}), "not a ptmon dump");

  ASSERT_EQ(run({subject("late_config.O2"), "wr"}, monitored()).status, 0);
  with_hole(fs::path(folder()) / "watch.plan", "PTMONPLN\1", kGiB);
  const Outcome host = run({subject("late_config.O2"), "wr"}, monitored());
  EXPECT_EQ(host.status, 0);
  EXPECT_THAT(host.errors, HasSubstr("is ignored"));
}

TEST_F(Commands, ARebuiltBinaryGivesOffsetsAndNeverItsLines) {
  const std::string copy = failed_copy();
  fs::create_directory(scratch() / "old");
  fs::rename(copy, scratch() / "old/service");
  fs::copy_file(subject("double_free.O0"), copy);
  EXPECT_THAT(report().errors, AllOf(HasSubstr(copy), HasSubstr("build id")));
  EXPECT_EQ(first_access().line, 0);
  EXPECT_EQ(first_access().module, copy);
  expect_error(pt_localize({"plan", folder()}), "--debug-dir");
  EXPECT_GT(first_access({"--debug-dir", scratch() / "old"}).line, 0);
}

TEST_F(Commands, AStrippedBinaryGivesOffsetsUntilItsDebugFileIsFound) {
  const std::string copy = failed_copy();
  const ReportedAccess whole = first_access();
  fs::create_directory(scratch() / "debug");
  ASSERT_EQ(run({"objcopy", "--only-keep-debug", copy, scratch() / "debug/service.debug"}).status,
            0);
  ASSERT_EQ(
      run({"objcopy", "--only-keep-debug", subject("double_free.O0"), copy + ".debug"}).status, 0);
  ASSERT_EQ(run({"strip", copy}).status, 0);
  EXPECT_EQ(first_access().file, "");
  EXPECT_EQ(first_access().offset, whole.offset);
  EXPECT_EQ(first_access({"--debug-dir", scratch() / "debug"}).line, whole.line);
}

TEST_F(Commands, ABinaryWithoutABuildIdIsStillRecognized) {
  ASSERT_EQ(run({subject("late_config.no_build_id"), "rw"}, monitored()).status, -SIGSEGV);
  EXPECT_THAT(run(pt_localize({"plan", folder()})).output, HasSubstr("current_config"));
}

TEST_F(Commands, APlanForAnotherBuildOrADamagedOneIsIgnoredWithAMessage) {
  ASSERT_EQ(run({subject("late_config.O2"), "rw"}, monitored()).status, -SIGSEGV);
  ASSERT_EQ(run(pt_localize({"plan", folder()})).status, 0);
  const Outcome other = run({subject("late_config.O0"), "wr"}, monitored());
  EXPECT_EQ(other.status, 0);
  EXPECT_THAT(other.errors, HasSubstr("for another build"));
  EXPECT_EQ(timeline(dumps("passed").at(0)).planned_watches, 0U);

  fs::resize_file(fs::path(folder()) / "watch.plan", 100);
  const Outcome damaged = run({subject("late_config.O2"), "wr"}, monitored());
  EXPECT_EQ(damaged.status, 0);
  EXPECT_THAT(damaged.errors, HasSubstr("damaged"));
}

TEST_F(Commands, RunEndsAsTheProgramDoesAndPlansAfterAFailure) {
  const auto run_monitored = [&](const std::string& program, const std::string& argument) {
    return run(ptmon({"run", "--dir", folder(), "--", subject(program), argument}));
  };
  const Outcome passed = run_monitored("late_config.O2", "wr");
  EXPECT_EQ(passed.status, 0);
  EXPECT_EQ(passed.errors, "");
  const Outcome failed = run_monitored("late_config.O2", "rw");
  EXPECT_EQ(failed.status, -SIGSEGV);
  EXPECT_THAT(failed.errors, AllOf(HasSubstr("current_config"), HasSubstr("Next: pt-localize")));
  EXPECT_TRUE(fs::exists(fs::path(folder()) / "watch.plan"));
  EXPECT_EQ(run_monitored("endings", "exit_status").status, 3);
}

TEST_F(Commands, DoctorSaysWhatWorksAndHowToEnableTheRest) {
  const Environment in_scratch{{"PTMON_DIR", folder()}};
  const Outcome here = run(ptmon({"doctor"}), in_scratch);
  EXPECT_EQ(here.status, 0);
  EXPECT_THAT(here.output,
              AllOf(HasSubstr("sync   ok"),
                    HasSubstr(why_no_watchpoints().empty() ? "watch  ok" : "watch  missing")));
  const Outcome confined = run({subject("confine"), "kill", ptmon({})[0], "doctor"}, in_scratch);
  EXPECT_EQ(confined.status, 0);
  EXPECT_THAT(confined.output, AllOf(HasSubstr("sync   ok"), HasSubstr("watch  missing"),
                                     HasSubstr("Allow perf_event_open")));
}

}  // namespace
}  // namespace ptmon::testing
