// The dump folder: its limits, and what other users can do to it.

#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <csignal>

#include "common/format/plan.h"
#include "common/os/dump_folder.h"
#include "common/os/seccomp.h"
#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::SizeIs;

class DumpFolder : public SystemTest {
 protected:
  static constexpr uid_t kStranger = 65534;

  void crash() { EXPECT_EQ(run({subject("double_free.O2"), "ab"}, monitored()).status, -SIGABRT); }

  fs::path planned() {
    run(ptmon({"run", "--dir", folder(), "--", subject("late_config.O2"), "rw"}));
    return fs::path(folder()) / format::kPlanFileName;
  }

  std::string errors_under_plan() {
    return run({subject("late_config.O2"), "wr"}, monitored()).errors;
  }

  void expect_refusal(const std::string& reason) {
    const Outcome refused = run(ptmon({"run", "--dir", folder(), "--", "true"}));
    EXPECT_EQ(refused.status, 2);
    EXPECT_THAT(refused.errors, HasSubstr(reason));

    Child host({subject("double_free.O2"), "ab"}, monitored());
    const pid_t pid = host.pid();
    EXPECT_THAT(host.wait().errors, HasSubstr(folder() + " is not used: " + reason));
    EXPECT_THAT(dumps(), IsEmpty());
    os::Path fallback;
    os::append_default_folder(fallback);
    EXPECT_GE(remove_dumps_of("double_free.O2", pid, fallback.view()), 1);
  }
};

TEST_F(DumpFolder, ACrashLoopStaysWithinTheFoldersLimitAndIsStillExplained) {
  const Environment capped = monitored({{"PTMON_MAX_DUMPS", "3"}});
  ASSERT_EQ(run({subject("late_config.O2"), "wr"}, capped).status, 0);
  for (size_t crashes = 1; crashes <= 5; ++crashes) {
    ASSERT_EQ(run({subject("double_free.O2"), "ab"}, capped).status, -SIGABRT);
    EXPECT_EQ(dumps("failed").size(), std::min<size_t>(crashes, 3));
    EXPECT_EQ(dumps("passed").size(), crashes < 3 ? 1 : 0);
  }
  EXPECT_EQ(report().failed, 3);
  EXPECT_FALSE(report().findings.empty());
}

TEST_F(DumpFolder, ADumpThatCannotBeWrittenCostsNoEarlierOne) {
  crash();
  crash();
  const std::vector<fs::path> before = dumps();
  ASSERT_EQ(before.size(), 2);
  EXPECT_EQ(run({"sh", "-c", R"(ulimit -f 1; exec "$0" ab)", subject("double_free.O2")},
                monitored({{"PTMON_MAX_DUMPS", "1"}}))
                .status,
            -SIGABRT);
  EXPECT_THAT(dumps(), ::testing::UnorderedElementsAreArray(before));
}

TEST_F(DumpFolder, IsRefusedIfEveryoneCanWriteIt) {
  fs::create_directory(folder());
  ASSERT_EQ(chmod(folder().c_str(), 01777), 0);
  expect_refusal("another user can write to it");
}

TEST_F(DumpFolder, MayBeWrittenByAPrivateGroupButNoOther) {
  if (geteuid() != 0) GTEST_SKIP() << "only root can give files away";
  fs::create_directory(folder());
  ASSERT_EQ(chmod(folder().c_str(), 0775), 0);
  ASSERT_EQ(chown(folder().c_str(), 0, kStranger), 0);
  expect_refusal("another user can write to it");
  ASSERT_EQ(chown(folder().c_str(), kStranger, kStranger), 0);
  crash();
  EXPECT_THAT(dumps(), SizeIs(1));
}

TEST_F(DumpFolder, IsReachedByOwnLinksButNotByPlantedOnes) {
  if (geteuid() != 0) GTEST_SKIP() << "only root can give files away";
  fs::create_directory(scratch() / "real");
  fs::create_directory_symlink("real", folder());
  ASSERT_EQ(lchown(folder().c_str(), kStranger, kStranger), 0);
  expect_refusal("another user's link leads to it");
  EXPECT_EQ(run(ptmon({"run", "--dir", folder() + "/below", "--", "true"})).status, 2);
  EXPECT_TRUE(fs::is_empty(scratch() / "real"));

  ASSERT_EQ(lchown(folder().c_str(), 0, 0), 0);
  crash();
  EXPECT_THAT(dumps(), SizeIs(1));
}

TEST_F(DumpFolder, IsNotReachedByAPlantedLinkBehindAnOwnOne) {
  if (geteuid() != 0) GTEST_SKIP() << "only root can give files away";
  fs::create_directory(scratch() / "real");
  fs::create_directory_symlink("real", scratch() / "planted");
  fs::create_directory_symlink(scratch() / "planted", folder());
  crash();
  ASSERT_THAT(dumps(), SizeIs(1));
  fs::remove(dumps()[0]);
  ASSERT_EQ(lchown((scratch() / "planted").c_str(), kStranger, kStranger), 0);
  expect_refusal("another user's link leads to it");
}

TEST_F(DumpFolder, MayLieBehindProcButNotInALoopOfLinks) {
  EXPECT_EQ(run({subject("double_free.O2"), "ab"},
                monitored({{"PTMON_DIR", "/proc/self/root" + folder()}}))
                .status,
            -SIGABRT);
  EXPECT_THAT(dumps(), SizeIs(1));
  fs::create_directory_symlink("loop", scratch() / "loop");
  EXPECT_THAT(run(ptmon({"run", "--dir", scratch() / "loop", "--", "true"})).errors,
              HasSubstr("symbolic links"));
}

TEST_F(DumpFolder, IsRefusedIfItsAccessListNamesAnotherWriter) {
  if (geteuid() != getegid() || geteuid() == kStranger) GTEST_SKIP() << "no private group";
  if (os::is_filtered()) GTEST_SKIP() << "access lists are not read under a seccomp filter";
  fs::create_directory(folder());
  const auto grant = [&](uint16_t rights) {
    const struct {
      posix_acl_xattr_header header;
      std::array<posix_acl_xattr_entry, 5> entries;
    } list{{POSIX_ACL_XATTR_VERSION},
           {{{ACL_USER_OBJ, 7, 0},
             {ACL_USER, rights, kStranger},
             {ACL_GROUP_OBJ, 7, 0},
             {ACL_MASK, 7, 0},
             {ACL_OTHER, 0, 0}}}};
    return setxattr(folder().c_str(), "system.posix_acl_access", &list, sizeof list, 0) == 0;
  };
  if (!grant(ACL_READ | ACL_WRITE | ACL_EXECUTE)) GTEST_SKIP() << "no access lists here";
  expect_refusal("another user can write to it");
  ASSERT_TRUE(grant(ACL_READ | ACL_EXECUTE));
  crash();
  EXPECT_THAT(dumps(), SizeIs(1));
}

TEST_F(DumpFolder, APipeInPlaceOfThePlanHoldsNobodyUp) {
  const fs::path plan = planned();
  fs::remove(plan);
  ASSERT_EQ(mkfifo(plan.c_str(), 0600), 0);
  EXPECT_THAT(errors_under_plan(), HasSubstr("is ignored"));
}

TEST_F(DumpFolder, APlanThatEveryoneCanWriteIsIgnored) {
  const fs::path plan = planned();
  EXPECT_EQ(errors_under_plan(), "");
  ASSERT_EQ(chmod(plan.c_str(), 0666), 0);
  EXPECT_THAT(errors_under_plan(), HasSubstr("is ignored: another user can write to it"));
}

TEST_F(DumpFolder, AnotherUsersPlanOrLinkToOneIsIgnored) {
  if (geteuid() != 0) GTEST_SKIP() << "only root can give files away";
  const fs::path plan = planned();
  fs::rename(plan, scratch() / "elsewhere");
  fs::create_symlink(scratch() / "elsewhere", plan);
  EXPECT_EQ(errors_under_plan(), "");
  ASSERT_EQ(chown(plan.c_str(), kStranger, kStranger), 0);
  EXPECT_THAT(errors_under_plan(), HasSubstr("is ignored: another user can write to it"));
  ASSERT_EQ(lchown(plan.c_str(), kStranger, kStranger), 0);
  EXPECT_THAT(errors_under_plan(), HasSubstr("is ignored: another user's link leads to it"));
}

}  // namespace
}  // namespace ptmon::testing
