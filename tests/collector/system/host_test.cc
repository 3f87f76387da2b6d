// The library changes neither a healthy process nor the way a failing one ends.

#include <csignal>
#include <fstream>
#include <regex>

#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::IsSupersetOf;

class Habit : public SystemTest, public ::testing::WithParamInterface<std::string> {};
class Ending : public Habit {};
class Host : public SystemTest {};

TEST_P(Habit, IsUnchanged) {
  const Environment plug_in{{"PLUG_IN", subject("libplug_in.so")}};
  ASSERT_EQ(run({subject("habits"), GetParam()}, plug_in).status, 0);
  const Outcome outcome = run({subject("habits"), GetParam()}, monitored(plug_in));
  EXPECT_EQ(outcome.status, 0);
  EXPECT_EQ(outcome.errors, "");
  EXPECT_THAT(dumps("failed"), IsEmpty());
}

INSTANTIATE_TEST_SUITE_P(
    Hosts, Habit,
    ::testing::Values("stays_single_threaded", "keeps_its_descriptors", "sees_default_dispositions",
                      "waits_for_a_blocked_fault_signal", "survives_its_own_faults_and_aborts",
                      "forks_from_a_thread", "lets_main_exit_first",
                      "unshares_after_its_threads_end", "unshares_by_syscall", "cancels_a_waiter",
                      "uses_c11_threads", "has_its_sleeps_cut_short", "keeps_errno",
                      "limits_its_file_sizes", "loads_a_plug_in_with_its_own_new"),
    name_of_case);

TEST_P(Ending, IsUnchangedAndLeavesOneDump) {
  const Outcome native = run({subject("endings"), GetParam()});
  ASSERT_NE(native.status, 98) << "no such case";
  const Outcome outcome = run({subject("endings"), GetParam()}, monitored());
  EXPECT_EQ(outcome.status, native.status);
  EXPECT_EQ(outcome.output, native.output);
  EXPECT_EQ(std::regex_replace(outcome.errors,
                               std::regex("ptmon: .*(rolled back|not recovered).*\n"), ""),
            native.errors);
  EXPECT_EQ(dumps().size(), 1U);
  const Report found = report();
  EXPECT_EQ(found.failed, 1);
  EXPECT_THAT(found.findings, IsEmpty());
}

INSTANTIATE_TEST_SUITE_P(
    Hosts, Ending,
    ::testing::Values("fault", "illegal_instruction", "assertion", "exit_status", "immediate_exit",
                      "sent_signal", "abort_with_handler", "one_shot_handler",
                      "crash_reporter_on_small_stack", "fault_with_signals_blocked",
                      "many_threads_fault", "stack_overflow", "fault_without_descriptors",
                      "fault_inside_malloc", "fault_while_the_loader_is_locked",
                      "fault_in_a_coroutine", "exit_without_descriptors", "exit_by_system_call",
                      "fault_blocked_from_its_handler", "fault_blocked_before_its_handler",
                      "trap_with_signals_blocked", "ignored_fault", "ignored_abort",
                      "fault_in_a_timers_thread", "stack_overflow_after_a_signal_stack"),
    name_of_case);

TEST_F(Host, ItsCoreFileShowsTheFaultAndNotTheMonitor) {
  std::string pattern;
  std::ifstream("/proc/sys/kernel/core_pattern") >> pattern;
  if (pattern != "core") GTEST_SKIP() << "core files go to " << pattern;
  const Outcome outcome = run({"sh", "-c", R"(cd "$0" && ulimit -c unlimited && exec "$1" fault)",
                               scratch(), subject("endings")},
                              monitored());
  if (outcome.status > 0) GTEST_SKIP() << "core files are forbidden: " << outcome.errors;
  ASSERT_TRUE(outcome.dumped_core);
  const Outcome debugger =
      run({"sh", "-c", R"(gdb -q -batch -ex 'print $_siginfo.si_code' "$1" "$0"/core*)", scratch(),
           subject("endings")});
  EXPECT_THAT(debugger.output,
              ::testing::ContainsRegex("#0 [^\n]*fault \\(\\) at [^\n]*endings.c"));
  EXPECT_THAT(debugger.output, HasSubstr("$1 = " + std::to_string(SEGV_MAPERR)));
}

TEST_F(Host, WithoutAThreadItLeavesNothing) {
  ASSERT_EQ(run({subject("habits"), "stays_single_threaded"}, monitored({{"PTMON_BUDGET", "lots"}}))
                .errors,
            "");
  EXPECT_FALSE(fs::exists(folder()));
}

TEST_F(Host, EveryKindOfCallIsRecorded) {
  ASSERT_EQ(run({subject("habits"), "makes_every_call"}, monitored()).status, 0);
  const fs::path dump = dumps("passed").at(0);
  EXPECT_THAT(timeline(dump).ops,
              IsSupersetOf({"create", "start", "end", "join", "arrive", "leave", "lock",
                            "read-lock", "unlock", "signal", "wait", "wake", "post", "take", "once",
                            "allocate", "free"}));
  EXPECT_EQ(fs::status(dump).permissions(), fs::perms::owner_read | fs::perms::owner_write);
}

TEST_F(Host, ALockedDownContainerStillGetsItsFinding) {
  ASSERT_EQ(run({subject("late_config.O2"), "rw"}, monitored()).status, -SIGSEGV);
  ASSERT_EQ(run(pt_localize({"plan", folder()})).status, 0);
  for (const std::string mode : {"deny", "kill"}) {
    EXPECT_EQ(run({subject("confine"), mode, subject("late_config.O2"), "wr"}, monitored()).status,
              0);
    EXPECT_EQ(run({subject("confine"), mode, subject("double_free.O2"), "ab"}, monitored()).status,
              -SIGABRT);
  }
  const Report found = report();
  EXPECT_EQ(found.passed, 2);
  EXPECT_EQ(found.failed, 3);
  ASSERT_EQ(found.findings.size(), 2U);
  EXPECT_EQ(found.findings[0].kind, "memory-error");
  EXPECT_THAT(found.findings[1].variables, ElementsAre("current_config"));
}

TEST_F(Host, ABadSettingIsNamedAndTheProgramGoesOn) {
  const Outcome outcome =
      run({subject("habits"), "keeps_errno"}, monitored({{"PTMON_BUDGET", "lots"}}));
  EXPECT_EQ(outcome.status, 0);
  EXPECT_THAT(outcome.errors, HasSubstr("PTMON_BUDGET=lots"));
  EXPECT_EQ(dumps("passed").size(), 1U);
}

// Even a disabled event makes each context switch of its thread slower.
TEST_F(Host, NoEventStaysOnAThreadBetweenSamplingWindows) {
  SKIP_WITHOUT_WATCHPOINTS();
  const Child service({subject("busy"), "spins"}, monitored({{"PTMON_SOURCES", "watch,timer"}}));
  const auto has_rings = [&] {
    std::ifstream maps("/proc/" + std::to_string(service.pid()) + "/maps");
    int rings = 0;
    for (std::string line; std::getline(maps, line);)
      rings += line.ends_with("[perf_event]") ? 1 : 0;
    return rings > 1;  // one may be the trial of a watchpoint
  };
  ASSERT_TRUE(eventually(has_rings));
  EXPECT_TRUE(eventually(std::not_fn(has_rings)));
}

}  // namespace
}  // namespace ptmon::testing
