// Hosts under seccomp filters. None may die of a system call that the library makes.

#include <sys/syscall.h>
#include <sys/wait.h>

#include <csignal>
#include <deque>

#include "common/os/seccomp.h"
#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using ::testing::HasSubstr;
using ::testing::SizeIs;

class Sandbox : public SystemTest {
 protected:
  Outcome expect_unchanged(const std::string& scope, const std::string& filter,
                           const std::string& ending, const Environment& more = {}) {
    SCOPED_TRACE(scope + " " + filter + " " + ending);
    const Command command{subject("confined"), scope, filter, ending};
    const Outcome native = run(command);
    EXPECT_EQ(native.errors, "");
    EXPECT_NE(native.status, -SIGSYS);
    fs::remove_all(folder());
    Outcome outcome = run(command, monitored(more));
    EXPECT_EQ(outcome.status, native.status) << outcome.errors;
    EXPECT_EQ(outcome.output, native.output);
    return outcome;
  }

  // Many run at once, since they mostly sleep.
  void expect_to_survive_the_loss_of_each_call(const std::string& scope) {
    constexpr int kBatch = 64;
    constexpr int kCalls = 7 * kBatch;
    int survived = 0;
    for (int first = 0; first < kCalls; first += kBatch) {
      std::deque<Child> hosts;
      const auto command = [&](int call) {
        return Command{subject("confined"), scope, std::to_string(call), "serves"};
      };
      for (int call = first; call < first + kBatch; ++call)
        hosts.emplace_back(command(call), monitored());
      for (int call = first; Child & host : hosts) {
        if (const int status = host.wait().status; status == 0) {
          ++survived;
        } else {
          EXPECT_EQ(status, run(command(call)).status) << "without system call " << call;
        }
        ++call;
      }
    }
    EXPECT_GT(survived, kCalls - 20);
  }
};

TEST_F(Sandbox, AnAllowListForEveryThreadChangesNothing) {
  for (const char* filter : {"few", "few-eperm"}) {
    const Outcome outcome = expect_unchanged("all", filter, "serves");
    EXPECT_EQ(outcome.output, "served\n");
  }
}

TEST_F(Sandbox, ACrashUnderItEndsAsItWouldHave) {
  for (const char* ending : {"fault", "illegal", "abort", "exit"}) {
    const Outcome outcome = expect_unchanged("all", "few", ending);
    EXPECT_NE(outcome.status, 0);
    EXPECT_THAT(outcome.errors, HasSubstr("forbids openat, so it may leave no dump"));
  }
}

TEST_F(Sandbox, TheHelperDumpsAndEndsTheProcessForAConfinedThread) {
  for (const char* ending : {"fault", "illegal", "abort", "exit"}) {
    EXPECT_EQ(expect_unchanged("thread", "few", ending).errors, "");
    ASSERT_THAT(dumps("failed"), SizeIs(1)) << ending;
    EXPECT_THAT(run(pt_localize({folder()})).output, HasSubstr("confine_and_end")) << ending;
  }
}

TEST_F(Sandbox, AThreadThatMayNotCallSigactionStillReportsAndAborts) {
  const std::string filter = std::to_string(SYS_rt_sigaction);
  EXPECT_EQ(expect_unchanged("thread", filter, "reported-fault").output, "crashed\n");
  EXPECT_THAT(dumps("failed"), SizeIs(1));
  EXPECT_EQ(expect_unchanged("thread", filter, "child-aborts").status, 0);
}

TEST_F(Sandbox, AFilterThatIsRefusedOrIsAChildsCostsNothing) {
  for (const auto& [scope, call] :
       {std::pair("refused", SYS_clock_gettime), std::pair("vfork", SYS_openat)}) {
    const Outcome outcome = expect_unchanged(scope, std::to_string(call), "abort");
    EXPECT_EQ(outcome.errors, "");
    EXPECT_THAT(dumps("failed"), SizeIs(1)) << scope;
  }
}

TEST_F(Sandbox, ATimersThreadHasItsCreatorsFilter) {
  expect_unchanged("timer", std::to_string(SYS_prctl), "serves");
}

TEST_F(Sandbox, AWaitForALockOutlastsSigstopWithoutRestartSyscall) {
  Child host({subject("confined"), "all", std::to_string(SYS_restart_syscall), "is-stopped"},
             monitored());
  siginfo_t stop{};
  ASSERT_EQ(waitid(P_PID, static_cast<id_t>(host.pid()), &stop, WSTOPPED | WEXITED | WNOWAIT), 0);
  ASSERT_EQ(stop.si_code, CLD_STOPPED);
  kill(host.pid(), SIGCONT);
  EXPECT_EQ(host.wait().status, 0);
}

TEST_F(Sandbox, AThreadInStrictModeReadsNoClock) {
  EXPECT_THAT(expect_unchanged("thread", "strict", "serves").errors, HasSubstr("is not monitored"));
}

TEST_F(Sandbox, AnyOneCallMayBeForbiddenToEveryThread) {
  expect_to_survive_the_loss_of_each_call("all");
}

TEST_F(Sandbox, AnyOneCallMayBeForbiddenBeforeTheFirstThread) {
  expect_to_survive_the_loss_of_each_call("early");
}

TEST_F(Sandbox, AFilterThatForbidsNothingOfOursCostsNothing) {
  for (const char* scope : {"all", "early", "thread"}) {
    EXPECT_EQ(expect_unchanged(scope, std::to_string(SYS_ptrace), "fault").errors.find("seccomp"),
              std::string::npos);
    EXPECT_THAT(dumps("failed"), SizeIs(1)) << scope;
  }
}

TEST_F(Sandbox, TheHelperLeavesIfAnUnseenFilterMakesItsCallsFail) {
  expect_unchanged("unseen", "few-eperm", "outlives-helper");
}

TEST_F(Sandbox, NoChildIsStartedWhereThatMayBeFatal) {
  for (const char* scope : {"early", "launcher"}) expect_unchanged(scope, "no-children", "serves");
}

TEST_F(Sandbox, TheTrialOfAnInheritedFilterCopiesNoPage) {
  const Environment trial{{"PTMON_SOURCES", "watch,timer,sync"}, {"PTMON_BUDGET", "100"}};
  expect_unchanged("container", "none", "keeps-its-pages", trial);
  expect_unchanged("container", std::to_string(SYS_perf_event_open), "keeps-its-pages", trial);
}

class WatchedSandbox : public Sandbox {
 protected:
  void SetUp() override {
    SKIP_WITHOUT_WATCHPOINTS();
    ASSERT_EQ(run({subject("late_config.O2"), "rw"}, monitored()).status, -SIGSEGV);
    ASSERT_EQ(run(pt_localize({"plan", folder()})).status, 0);
  }

  // `launch` runs the planned program, under a filter that forbids nothing.
  size_t hits_under(Command launch, const Environment& more = {}) {
    for (const fs::path& dump : dumps("passed")) fs::remove(dump);
    launch.insert(launch.begin(), {subject("confine"), "allow"});
    launch.insert(launch.end(), {subject("late_config.O2"), "wr"});
    EXPECT_EQ(run(launch, monitored(more)).status, 0);
    return timeline(dumps("passed").at(0)).hits;
  }
};

TEST_F(WatchedSandbox, AFilterFromTheParentIsTriedAndThePlanIsArmed) {
  EXPECT_GT(hits_under({"/bin/sh", "-c", R"(sh -c '"$0" "$1"; exit' "$0" "$1"; exit)"}), 0U);
}

TEST_F(WatchedSandbox, ALaunchersFilterIsTriedOnlyOnRequest) {
  if (os::is_filtered()) GTEST_SKIP() << "the test itself has a seccomp filter";
  EXPECT_EQ(hits_under({}), 0U);
  EXPECT_GT(hits_under({}, {{"PTMON_SOURCES", "watch,sync"}}), 0U);
}

}  // namespace
}  // namespace ptmon::testing
