// Dumps that are read on another machine, and in numbers.

#include <csignal>

#include "tests/support/bugs.h"

namespace ptmon::testing {
namespace {

using ::testing::AllOf;
using ::testing::Contains;
using ::testing::Each;
using ::testing::ElementsAre;
using ::testing::Field;
using ::testing::HasSubstr;
using ::testing::IsSupersetOf;
using ::testing::Not;

void move_to(const fs::path& from, const fs::path& to) {
  fs::create_directories(to.parent_path());
  fs::rename(from, to);
}

// A stripped program has failed at a path that then leads nowhere.
class Elsewhere : public SystemTest {
 protected:
  void SetUp() override {
    fs::create_directory(home_);
    ASSERT_EQ(run({"objcopy", "--only-keep-debug", subject("cleared_field.O2"), debug_}).status, 0);
    ASSERT_EQ(run({"strip", "-o", home_ / "service", subject("cleared_field.O2")}).status, 0);
    ASSERT_EQ(run({home_ / "service", "cwu"}, monitored({{"PTMON_RECOVER", "off"}})).status,
              -SIGSEGV);
    fs::rename(home_ / "service", binary_);
    const std::string notes = run({"readelf", "-n", binary_}).output;
    id_ = notes.substr(notes.find("Build ID: ") + 10, 40);
  }

  [[nodiscard]] fs::path by_id(const std::string& suffix) const {
    return fs::path(".build-id") / id_.substr(0, 2) / (id_.substr(2) + suffix);
  }

  void expect_the_race(const Command& options, const Environment& environment = {}) const {
    Command command = pt_localize({folder()});
    command.insert(command.end(), options.begin(), options.end());
    const Outcome outcome = run(command, environment);
    EXPECT_EQ(outcome.errors, "");
    EXPECT_THAT(outcome.output, HasSubstr("job::label"));
    for (const int line : racy_lines("cleared_field.c"))
      EXPECT_THAT(outcome.output, HasSubstr("cleared_field.c:" + std::to_string(line)));
  }

  const fs::path home_ = scratch() / "bin";
  const fs::path binary_ = scratch() / "binary";
  const fs::path debug_ = scratch() / "debug";
  const fs::path root_ = scratch() / "its root";
  const Environment mock_{{"LD_LIBRARY_PATH", subject("mock")}};
  std::string id_;
};

TEST_F(Elsewhere, TheMissingBinaryIsNamedWithBothRemedies) {
  EXPECT_THAT(report().errors, AllOf(HasSubstr((home_ / "service").string()),
                                     HasSubstr("--debug-dir"), HasSubstr("--sysroot")));
}

TEST_F(Elsewhere, ASysrootHasTheBinaryAndItsDebugFileBehindAbsoluteLinks) {
  move_to(binary_, root_ / "releases/7/service");
  fs::create_directories(root_ / scratch().relative_path());
  fs::create_directory_symlink("/releases/7", root_ / home_.relative_path());
  move_to(debug_, root_ / "symbols/one");
  fs::create_directories((root_ / "usr/lib/debug" / by_id("")).parent_path());
  fs::create_symlink("/symbols/one", root_ / "usr/lib/debug" / by_id(".debug"));
  expect_the_race({"--sysroot", root_});
  expect_the_race({"--sysroot", root_ / "releases/../"});
}

TEST_F(Elsewhere, ADebugFolderHasBothByBuildId) {
  move_to(binary_, root_ / by_id(""));
  move_to(debug_, root_ / by_id(".debug"));
  expect_the_race({"--debug-dir", root_});
}

TEST_F(Elsewhere, WhatDwzHasSplitOffIsFoundInTheSysroot) {
  const fs::path twin = scratch() / "twin";
  const fs::path shared = "/usr/lib/debug/.dwz/ptmon-test.debug";
  fs::copy_file(debug_, twin);
  ASSERT_EQ(run({"dwz", "-m", scratch() / "shared", "-M", shared, debug_, twin}).status, 0);
  move_to(binary_, root_ / home_.relative_path() / "service");
  move_to(debug_, root_ / "usr/lib/debug" / by_id(".debug"));
  ASSERT_THAT(run(pt_localize({folder(), "--sysroot", root_})).output,
              Not(HasSubstr("job::label")));
  move_to(scratch() / "shared", root_ / shared.relative_path());
  expect_the_race({"--sysroot", root_});
}

TEST_F(Elsewhere, DebuginfodGivesBoth) {
  move_to(binary_, root_ / id_ / "executable");
  move_to(debug_, root_ / id_ / "debuginfo");
  Environment environment = mock_;
  environment["MOCK_FILES"] = root_;
  expect_the_race({}, environment);
}

TEST_F(Elsewhere, AnotherBuildFromDebuginfodIsRefused) {
  fs::create_directories(root_ / id_);
  fs::copy_file(subject("cleared_field.O0"), root_ / id_ / "executable");
  Environment environment = mock_;
  environment["MOCK_FILES"] = root_;
  const Outcome outcome = run(pt_localize({folder()}), environment);
  EXPECT_THAT(outcome.errors, HasSubstr("but the process ran " + id_));
  EXPECT_THAT(outcome.output, Not(HasSubstr("cleared_field.c")));
}

TEST_F(Elsewhere, AServerThatCannotBeReachedIsAWarning) {
  const Outcome outcome = run(pt_localize({folder()}), mock_);
  EXPECT_EQ(outcome.status, 0);
  EXPECT_THAT(outcome.errors, HasSubstr("debuginfod: Connection refused. Check DEBUGINFOD_URLS"));
}

TEST_F(Elsewhere, ThePathOnAnotherHostServesAllDumpsOfTheBuild) {
  ASSERT_EQ(run({binary_, "cuw"}, monitored({{"PTMON_DIR", folder() + "/z"}})).status, 0);
  fs::rename(debug_, binary_.string() + ".debug");
  expect_the_race({});
}

// One common bug and one rare one, on hosts with awkward names.
class Fleet : public SystemTest {
 protected:
  void SetUp() override {
    for (const char* host : {"eu west/host 1", "東京/ホスト", "مصر/-x", "a\nb/\xff\xfe"}) {
      for (int round = 0; round < 3; ++round) {
        ASSERT_NE(run_on(host, "cleared_field.O2", "cwu"), 0);
        ASSERT_EQ(run_on(host, "cleared_field.O2", "cuw"), 0);
      }
      ASSERT_EQ(run_on(host, "torn_pair.O2", "rab"), 0);
    }
    ASSERT_NE(run_on("eu west/host 1", "late_config.O2", "rw"), 0);
  }

  int run_on(const std::string& host, const std::string& program, const std::string& order) {
    return run({subject(program), order},
               monitored({{"PTMON_DIR", fs::path(folder()) / host}, {"PTMON_RECOVER", "off"}}))
        .status;
  }

  static void expect_both_bugs(const Report& found) {
    EXPECT_EQ(found.errors, "");
    EXPECT_EQ(found.failed, 13);
    EXPECT_EQ(found.passed, 16);
    EXPECT_THAT(found.symptoms, Each("SIGSEGV"));
    EXPECT_THAT(found.groups,
                ElementsAre(Field(&ReportedGroup::dumps, 12), Field(&ReportedGroup::dumps, 1)));
    ASSERT_EQ(found.findings.size(), 2U);
    EXPECT_THAT(lines_of(found.findings[0], "cleared_field.c"),
                IsSupersetOf(racy_lines("cleared_field.c")));
    EXPECT_THAT(found.findings[1].variables, Contains(HasSubstr("current_config")));
  }
};

TEST_F(Fleet, AllAreExaminedWhileTheyAreFew) {
  const Report found = report();
  expect_both_bugs(found);
  EXPECT_EQ(found.findings.at(0).failed_runs, 12);
  EXPECT_THAT(run(pt_localize({folder()})).output, Not(HasSubstr("sample")));
}

TEST_F(Fleet, ASampleCountsAllAndMissesNoGroup) {
  const Report found = report({"--sample", "4"});
  expect_both_bugs(found);
  EXPECT_EQ(found.findings.at(0).failed_runs, 3);
  EXPECT_THAT(run(pt_localize({folder(), "--sample", "4"})).output,
              AllOf(HasSubstr("13 failed runs, 16 passing runs\n"),
                    HasSubstr("a sample of 4 failed runs and 4 passing runs"),
                    HasSubstr("3 of them examined.")));
  EXPECT_THAT(run(pt_localize({"plan", folder(), "--sample", "1"})).output,
              AllOf(HasSubstr("job::label"), HasSubstr("current_config")));
}

TEST_F(Fleet, OneCoreGivesTheSameReportAsAll) {
  const Command command = pt_localize({folder(), "--sample", "6", "--format", "json"});
  Command on_one_core{"taskset", "-c", std::to_string(sched_getcpu())};
  on_one_core.insert(on_one_core.end(), command.begin(), command.end());
  const Outcome outcome = run(command);
  EXPECT_THAT(outcome.output, HasSubstr("\"examined\": false"));
  EXPECT_EQ(run(on_one_core).output, outcome.output);
}

}  // namespace
}  // namespace ptmon::testing
