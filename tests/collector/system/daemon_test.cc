// No dump is lost without a word, and no word lands in the wrong file.

#include <sys/stat.h>
#include <unistd.h>

#include <csignal>
#include <fstream>

#include "common/os/dump_folder.h"
#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using ::testing::AllOf;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::SizeIs;

class Daemon : public SystemTest {
 protected:
  [[nodiscard]] Command daemon(const std::string& habit) const {
    return {subject("daemon"), habit, scratch()};
  }

  [[nodiscard]] std::string its_file() const {
    std::ifstream file(scratch() / "file");
    return {std::istreambuf_iterator<char>(file), {}};
  }

  [[nodiscard]] std::string complaint_about(const Environment& setting) const {
    Child host({"sh", "-c", R"(cd "$1" && exec "$0" keeps_errno)", subject("habits"), scratch()},
               monitored(setting));
    const pid_t pid = host.pid();
    const Outcome outcome = host.wait();
    EXPECT_EQ(outcome.status, 0);
    os::Path fallback;
    os::append_default_folder(fallback);
    if (fs::exists(fallback.view())) remove_dumps_of("habits", pid, fallback.view());
    return outcome.errors;
  }
};

class Jail : public Daemon {
 protected:
  void SetUp() override {
    if (run(daemon("serves_in_a_jail")).status != 0) GTEST_SKIP() << "only root can call chroot";
  }
};

TEST_F(Daemon, ADataFileThatBecomesDescriptor2GetsNoMessage) {
  EXPECT_EQ(run(daemon("reuses_descriptor_2"), monitored({{"PTMON_BUDGET", "lots"}})).status,
            -SIGSEGV);
  EXPECT_EQ(its_file(), "");
  EXPECT_THAT(dumps("failed"), SizeIs(1));
}

TEST_F(Daemon, ALogThatItMakesItsStandardErrorDoes) {
  for (const char* habit : {"redirects_by_dup2", "redirects_by_freopen"}) {
    fs::remove(scratch() / "file");
    EXPECT_EQ(run(daemon(habit), monitored({{"PTMON_BUDGET", "lots"}})).status, 0);
    EXPECT_THAT(its_file(), HasSubstr("PTMON_BUDGET=lots")) << habit;
  }
}

TEST_F(Daemon, AMisspeltVariableGetsALine) {
  EXPECT_THAT(complaint_about({{"PTMON_RECOVERY", "off"}}),
              AllOf(HasSubstr("PTMON_RECOVERY is no variable"), HasSubstr("mean PTMON_RECOVER?")));
  EXPECT_THAT(complaint_about({{"ptmon_dir", "x"}}), HasSubstr("mean PTMON_DIR?"));
  EXPECT_THAT(complaint_about({{"PTMON_COLOUR_SCHEME", ""}}), HasSubstr("`man libptmon` lists"));
  EXPECT_EQ(complaint_about({{"PTMONITOR", "1"}}), "");
}

TEST_F(Daemon, AFolderThatCannotBeUsedGetsALineAtTheStart) {
  std::ofstream(scratch() / "plain") << "";
  EXPECT_THAT(complaint_about({{"PTMON_DIR", scratch() / "plain/dumps"}}),
              AllOf(HasSubstr("is not used: Not a directory"), HasSubstr("Dumps go to /var/tmp")));
  EXPECT_THAT(complaint_about({{"PTMON_DIR", "/proc/dumps"}}),
              HasSubstr("/proc/dumps is not used"));
  EXPECT_THAT(complaint_about({{"PTMON_DIR", "~/dumps"}}), HasSubstr("no shell has expanded"));
  EXPECT_EQ(complaint_about({{"PTMON_DIR", scratch() / "not/yet/there"}}), "");
}

TEST_F(Daemon, AFailureWhoseDumpCannotBeWrittenSaysSo) {
  const Outcome outcome =
      run({"sh", "-c", R"(ulimit -f 1; exec "$0" fault)", subject("endings")}, monitored());
  EXPECT_EQ(outcome.status, -SIGSEGV);
  EXPECT_THAT(outcome.errors, AllOf(HasSubstr("cannot write a dump"), HasSubstr("File too large")));
}

TEST_F(Daemon, TheUmaskSpoilsNeitherTheFolderNorTheDump) {
  EXPECT_EQ(run({subject("endings"), "fault_under_a_strict_umask"}, monitored()).status, -SIGSEGV);
  EXPECT_EQ(fs::status(folder()).permissions(), fs::perms::owner_all);
  EXPECT_EQ(fs::status(dumps("failed").at(0)).permissions(),
            fs::perms::owner_read | fs::perms::owner_write);
}

TEST_F(Daemon, ADefaultFolderThatAUmaskHasSpoiltIsMended) {
  const Outcome outcome =
      run({"unshare", "-rm", "sh", "-c",
           R"(mount -t tmpfs - /var/tmp && mkdir -m 600 /var/tmp/ptmon-0 || exit 77
              LD_PRELOAD=$1 "$0" fault; stat -c %a /var/tmp/ptmon-0 /var/tmp/ptmon-0/*)",
           subject("endings"), monitored().at("LD_PRELOAD")});
  if (outcome.status == 77 || outcome.errors.starts_with("unshare"))
    GTEST_SKIP() << "no mount namespace: " << outcome.errors;
  EXPECT_EQ(outcome.output, "700\n600\n");
}

TEST_F(Daemon, CCodeThatFailsUnderGoLeavesADump) {
  EXPECT_EQ(run(daemon("go_calls_c_that_faults"), monitored()).status, 2);
  EXPECT_EQ(run(daemon("go_calls_c_that_aborts"), monitored()).status, 2);
  EXPECT_THAT(report().symptoms, ::testing::UnorderedElementsAre("SIGSEGV", "SIGABRT"));
}

TEST_F(Daemon, AFaultInGoCodeLeavesNone) {
  EXPECT_EQ(run(daemon("go_recovers_from_a_panic"), monitored()).status, 0);
  EXPECT_FALSE(fs::exists(folder()));
}

TEST_F(Jail, AFailureInsideLeavesItsDumpOutside) {
  const Outcome outcome =
      run(ptmon({"run", "--dir", folder(), "--", subject("daemon"), "fails_in_a_jail", scratch()}));
  EXPECT_THAT(outcome.errors, HasSubstr("the program failed"));
  EXPECT_EQ(run(daemon("starts_threads_in_a_jail"), monitored()).status, 0);
  EXPECT_THAT(report().symptoms, ElementsAre("SIGSEGV", "SIGSEGV"));
  EXPECT_TRUE(fs::is_empty(scratch() / "jail"));
}

TEST_F(Jail, ItsDumpsCreateNoFolderInside) {
  EXPECT_EQ(run(daemon("exits_in_a_jail_as_root"), monitored()).status, 0);
  EXPECT_TRUE(fs::is_empty(scratch() / "jail"));
}

TEST_F(Jail, AHangInsideCanBeDumped) {
  Child service(daemon("serves_in_a_jail"), monitored());
  ASSERT_TRUE(eventually([&] { return !service.output().empty(); }));
  EXPECT_EQ(dump_live(service, true), dumps("jailed").at(0));
  EXPECT_EQ(report().failed, 1);
}

TEST_F(Jail, AnEmptyFileIsNoDumpAndGoesOnceItIsAbandoned) {
  Child service(daemon("serves_in_a_jail"), monitored());
  ASSERT_TRUE(eventually([&] { return !service.output().empty(); }));
  const fs::path reserved = dumps("jailed").at(0);
  fs::last_write_time(reserved, fs::last_write_time(reserved) - std::chrono::hours(1));
  run({subject("habits"), "keeps_errno"}, monitored());
  EXPECT_TRUE(fs::exists(reserved));
  EXPECT_EQ(report().errors, "");
  EXPECT_EQ(report().failed, 0);

  EXPECT_EQ(service.wait().errors, "");
  // The kernel may close the helper's descriptors a moment after the process has ended.
  EXPECT_TRUE(eventually([&] {
    run({subject("habits"), "keeps_errno"}, monitored());
    return !fs::exists(reserved);
  }));
}

TEST_F(Jail, AFileOfTheHostsThatTakesTheNumberGetsNoDump) {
  const Outcome outcome = run(daemon("reuses_every_descriptor_in_a_jail"), monitored());
  EXPECT_EQ(outcome.status, -SIGSEGV);
  EXPECT_EQ(its_file(), "");
  EXPECT_THAT(outcome.errors, HasSubstr("cannot write a dump"));
}

}  // namespace
}  // namespace ptmon::testing
