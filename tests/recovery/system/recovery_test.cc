// Rollbacks in real processes. A subject's late write comes only once the test has seen its
// failure.

#include <csignal>

#include "tests/support/recovery_test.h"

namespace ptmon::testing {
namespace {

using ::testing::AllOf;
using ::testing::Each;
using ::testing::ElementsAre;
using ::testing::Field;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::Not;
using ::testing::SizeIs;

struct Case {
  std::string program;
  std::string name;
  std::string expected;  // the symptom, or a part of the reason for refusing
};
using Build = std::tuple<Case, std::string>;

void PrintTo(const Case& item, std::ostream* out) {
  *out << item.name;
}  // NOLINT: GoogleTest's name

std::string name_of(const ::testing::TestParamInfo<Build>& build) {
  return std::get<0>(build.param).name + "_" + std::get<1>(build.param);
}

class RecoveryCase : public RecoveryTest, public ::testing::WithParamInterface<Build> {
 protected:
  static const Case& item() { return std::get<0>(GetParam()); }
  static Command command() {
    return {subject(item().program + "." + std::get<1>(GetParam())), item().name};
  }
};
class Survivor : public RecoveryCase {};
class Trap : public RecoveryCase {};
class KeptRegister : public RecoveryCase {};

TEST_P(Survivor, EndsAsIfTheWriteHadComeFirst) {
  const Outcome outcome = run_until_rolled_back(command());
  EXPECT_EQ(outcome.status, 0) << outcome.errors << run(pt_localize({folder()})).output;
  EXPECT_EQ(outcome.output, output_with_early_write(command()));
  // A write that lands during a retry which is then preempted can make one failure count as two.
  const Report found = report();
  EXPECT_THAT(found.symptoms,
              AllOf(SizeIs(count_lines(outcome.errors)), Not(IsEmpty()), Each(item().expected)));
  EXPECT_THAT(found.recoveries, Each(Field(&ReportedRecovery::outcome, "recovered")));
}

INSTANTIATE_TEST_SUITE_P(Recovery, Survivor,
                         ::testing::Combine(::testing::ValuesIn(std::vector<Case>{
                                                {"survivors", "null_pointer", "SIGSEGV"},
                                                {"survivors", "null_function", "SIGSEGV"},
                                                {"survivors", "null_string_to_print", "SIGSEGV"},
                                                {"survivors", "null_string_to_copy", "SIGSEGV"},
                                                {"survivors", "null_string_to_parse", "SIGSEGV"},
                                                {"survivors", "null_stream", "SIGSEGV"},
                                                {"survivors", "null_mutex", "SIGSEGV"},
                                                {"survivors", "null_rwlock", "SIGSEGV"},
                                                {"survivors", "null_string", "SIGSEGV"},
                                                {"survivors", "division", "SIGFPE"},
                                                {"survivors", "short_file", "SIGBUS"},
                                                {"survivors", "assertion", "assertion"},
                                                {"survivors", "assertion_at_once", "assertion"},
                                                {"survivors", "wrong_output", "failed check"},
                                                {"survivors", "vector_arguments", "SIGSEGV"},
                                                {"survivors", "three_callers_up", "SIGSEGV"},
                                                {"survivors", "locking_getter", "SIGSEGV"},
                                                {"survivors", "under_two_locks", "SIGSEGV"},
                                                {"survivors", "after_allocation", "SIGSEGV"},
                                                {"survivors", "in_a_switch", "SIGSEGV"},
                                                {"survivors", "on_a_small_signal_stack", "SIGSEGV"},
                                                {"survivors", "in_a_plug_in", "SIGSEGV"},
                                                {"objects", "virtual_call", "SIGSEGV"},
                                                {"objects", "under_shared_lock", "SIGSEGV"},
                                                {"objects", "after_new", "SIGSEGV"},
                                                {"objects", "assertion_in_a_thread", "assertion"}}),
                                            ::testing::Values("O2", "O0", "stripped")),
                         name_of);

// A variable in a frame whose address has been handed out counts as shared. So some of these are
// rolled back to a harmless point after the effect, until their time runs out.
TEST_P(Trap, FailsAsItDoesNatively) {
  const Outcome expected = run({command()[0], command()[1], "never"});
  const Outcome outcome = run_until_rolled_back(command(), {{"PTMON_RECOVER_MS", "300"}});
  EXPECT_EQ(outcome.status, -SIGSEGV);
  EXPECT_EQ(outcome.output, expected.output);
  EXPECT_THAT(report().recoveries, ElementsAre(Field(&ReportedRecovery::reason,
                                                     ::testing::ContainsRegex(item().expected))));
}

INSTANTIATE_TEST_SUITE_P(
    Recovery, Trap,
    ::testing::Combine(::testing::ValuesIn(std::vector<Case>{
                           {"traps", "store", "shared store"},
                           {"traps", "store_in_callee", "shared store"},
                           {"traps", "store_on_one_branch", "shared store"},
                           {"traps", "thread_local_store", "shared store"},
                           {"traps", "store_to_published_variable", "shared store|still failed"},
                           {"traps", "output", "I/O"},
                           {"traps", "unlock_of_outer_lock", "locks"},
                           {"traps", "failed_lock", "locks"},
                           {"traps", "inherited_mutex", "locks"},
                           {"traps", "store_before_tail_call", "shared store"},
                           {"traps", "store_behind_function_pointer", "shared store|caller"},
                           {"traps", "state_machine", "shared store|caller"},
                           {"traps", "null_function", "tail call"},
                           {"traps", "callback_that_clears_its_pointer", "tail call"},
                           {"traps", "callback_that_clears_a_callers_variable", "tail call"},
                           {"traps", "tail_call_back_with_null", "shared store|caller"},
                           {"traps", "tail_call_back_through_a_pointer", "shared store|caller"},
                           {"traps", "damaged_heap", "library routine"},
                           {"traps", "damaged_robust_list", "library routine"},
                           {"objects", "tail_call_in_a_thread", "tail call|cannot be followed"},
                           {"traps", "one_of_two_tail_calls", "library routine"},
                           {"traps", "store_in_a_case", "shared store"},
                           {"traps", "store_decided_by_biased_address", "shared store"},
                           {"traps", "after_setjmp", "unknown call|still failed"},
                           {"traps", "nothing_shared", "no shared read"},
                           {"traps", "copy_from_null", "library routine"},
                           {"objects", "deleted_object", "freed memory"},
                           {"objects", "store_in_handler",
                            "shared store|unknown call|still failed"}}),
                       ::testing::Values("O2", "O0")),
    name_of);

// Whether the register's old value can be had depends on the compiler.
TEST_P(KeptRegister, IsRestoredOrTheRollbackIsRefused) {
  const Outcome outcome = run_until_rolled_back(command());
  if (outcome.status == 0) {
    EXPECT_EQ(outcome.output, output_with_early_write(command()));
  } else {
    EXPECT_EQ(outcome.status, -SIGSEGV);
    EXPECT_THAT(report().recoveries, ElementsAre(Field(&ReportedRecovery::outcome, "refused")));
  }
}

INSTANTIATE_TEST_SUITE_P(Recovery, KeptRegister,
                         ::testing::Combine(::testing::ValuesIn(std::vector<Case>{
                                                {"conventions", "in_arguments", ""},
                                                {"conventions", "behind_a_pointer", ""},
                                                {"conventions", "through_a_keeper", ""}}),
                                            ::testing::Values("O2", "mcount", "fentry")),
                         name_of);

class Recovery : public RecoveryTest {
 protected:
  static Command survivor(const std::string& name) { return {subject("survivors.O2"), name}; }

  Outcome run_to_the_end(Command command, const Environment& more) {
    command.emplace_back("never");
    return run(command, monitored(more));
  }
};

TEST_F(Recovery, SeveralThreadsFailAtOnce) {
  const Outcome outcome =
      run_until_rolled_back({subject("survivors.O2"), "under_two_locks", "12"}, {}, 12);
  EXPECT_EQ(outcome.status, 0);
  EXPECT_EQ(count_lines(outcome.output), 12);
  EXPECT_THAT(dumps("recovered"), SizeIs(4)) << "one for the site, and a burst of three";
}

TEST_F(Recovery, WhenTimeRunsOutTheFailureTakesItsCourse) {
  const Outcome outcome = run_to_the_end(survivor("assertion"), {{"PTMON_RECOVER_MS", "20"}});
  EXPECT_EQ(outcome.status, -SIGABRT);
  EXPECT_THAT(outcome.errors, AllOf(HasSubstr("still failed after PTMON_RECOVER_MS"),
                                    ::testing::EndsWith("Assertion `shards > 0' failed.\n")));
  EXPECT_EQ(run_to_the_end(survivor("division"), {{"PTMON_RECOVER_MS", "20"}}).status, -SIGFPE);
  EXPECT_THAT(dumps("recovered"), IsEmpty());
  EXPECT_THAT(report().recoveries,
              AllOf(SizeIs(2), Each(Field(&ReportedRecovery::outcome, "gave-up"))));
}

TEST_F(Recovery, ASignalHandlersCallsDoNotKeepAFailureAlive) {
  const Outcome outcome = run_to_the_end(survivor("under_a_timer"), {{"PTMON_RECOVER_MS", "100"}});
  EXPECT_EQ(outcome.status, -SIGSEGV);
  EXPECT_THAT(dumps("recovered"), IsEmpty());
}

TEST_F(Recovery, IsOffWhenToldOrWithoutTheRings) {
  for (const Environment& setting :
       {Environment{{"PTMON_RECOVER", "off"}}, Environment{{"PTMON_SOURCES", "timer"}}}) {
    const Outcome outcome = run_until_rolled_back(survivor("null_pointer"), setting);
    EXPECT_EQ(outcome.status, -SIGSEGV);
    EXPECT_EQ(outcome.errors, "");
  }
}

TEST_F(Recovery, ReachesNoFurtherThanItsDepth) {
  EXPECT_EQ(
      run_until_rolled_back(survivor("three_callers_up"), {{"PTMON_RECOVER_DEPTH", "2"}}).status,
      -SIGSEGV);
  EXPECT_THAT(report().recoveries,
              ElementsAre(Field(&ReportedRecovery::reason, HasSubstr("too far up"))));
}

TEST_F(Recovery, ACheckNeverEndsTheProgram) {
  const Outcome native = run({subject("survivors.O2"), "wrong_output", "never"});
  EXPECT_EQ(native.status, 0);
  EXPECT_EQ(native.output, "0\n");

  const Outcome outcome = run_to_the_end(survivor("wrong_output"), {{"PTMON_RECOVER_MS", "20"}});
  EXPECT_EQ(outcome.status, 0);
  EXPECT_EQ(outcome.output, "0\n");
  EXPECT_THAT(report().symptoms, ElementsAre("failed check"));
  EXPECT_THAT(dumps("failed"), SizeIs(1));
}

TEST_F(Recovery, TheHostsHandlerGoesFirstUnlessToldOtherwise) {
  const Outcome reported = run_until_rolled_back(survivor("with_crash_reporter"));
  EXPECT_EQ(reported.status, -SIGSEGV);
  EXPECT_EQ(reported.output, "crash report\n");
  EXPECT_EQ(run_until_rolled_back(survivor("with_crash_reporter"), {{"PTMON_RECOVER_FIRST", "on"}})
                .output,
            "40\n");
  const Outcome hopeless = run_to_the_end(
      survivor("with_crash_reporter"), {{"PTMON_RECOVER_FIRST", "on"}, {"PTMON_RECOVER_MS", "20"}});
  EXPECT_EQ(hopeless.status, -SIGSEGV);
  EXPECT_EQ(hopeless.output, "crash report\n");
}

TEST_F(Recovery, AProgramsOwnAssertionFunctionCanBeNamed) {
  const Environment named{{"PTMON_ASSERT_FUNCTIONS", "own_assert_failed"}};
  EXPECT_EQ(run_until_rolled_back(survivor("own_assertion")).status, 3);
  for (const std::string build : {"O2", "O0"}) {
    const Outcome outcome =
        run_until_rolled_back({subject("survivors." + build), "own_assertion"}, named);
    EXPECT_EQ(outcome.output, "4\n");
    EXPECT_THAT(outcome.errors, Not(HasSubstr("own assertion")));
    const Outcome hopeless = run_to_the_end({subject("survivors." + build), "own_assertion"},
                                            {*named.begin(), {"PTMON_RECOVER_MS", "20"}});
    EXPECT_EQ(hopeless.status, 3);
    EXPECT_THAT(hopeless.errors, ::testing::EndsWith("own assertion: shards, line 2\n"));
  }
}

TEST_F(Recovery, AFunctionThatIsNoFailureOrIsMissingIsNamed) {
  const Outcome outcome =
      run({subject("survivors.O2"), "own_assertion", "early"},
          monitored({{"PTMON_ASSERT_FUNCTIONS", "own_require, no_such_function"}}));
  EXPECT_EQ(outcome.output, "4\n");
  EXPECT_THAT(outcome.errors, AllOf(HasSubstr("own_require: it can return at once"),
                                    HasSubstr("no_such_function: not in any module")));
}

TEST_F(Recovery, EachOfManyFailuresIsCountedAndFewAreDumped) {
  constexpr int kRounds = 30;
  Child child({subject("flicker.O2"), std::to_string(kRounds)},
              monitored({{"PTMON_RECOVER_MS", "60000"}}));
  const auto status = [&] { return run(ptmon({"status", std::to_string(child.pid())})).output; };
  for (int round = 1; round <= kRounds; ++round) {
    ASSERT_TRUE(eventually([&] { return status().find(" 1 retrying") != std::string::npos; }));
    child.send("\n");
    ASSERT_TRUE(eventually([&] { return count_lines(child.output()) == round; }));
  }
  const long lines = count_lines(child.errors());
  EXPECT_GE(lines, kRounds);
  // The last one counts once the helper has seen that its thread has ended.
  const std::string counts = std::to_string(lines) + " recovered, 0 retrying, 0 not recovered";
  EXPECT_TRUE(eventually([&] { return status().find(counts) != std::string::npos; })) << status();
  EXPECT_EQ(child.wait().status, 0);
  EXPECT_EQ(report().failed, 4);
}

TEST_F(Recovery, AnExitDuringTheWaitDoesNotHideTheFailure) {
  EXPECT_EQ(
      run_until_rolled_back({subject("flicker.O2"), "1"}, {{"PTMON_RECOVER_MS", "300"}}).status,
      -SIGSEGV);
  EXPECT_EQ(run_until_rolled_back({subject("flicker.O2"), "1"}).status, 0)
      << "an exit waits for 2 s";
  EXPECT_THAT(report().recoveries, ElementsAre(Field(&ReportedRecovery::outcome, "gave-up"),
                                               Field(&ReportedRecovery::outcome, "unfinished")));
}

TEST_F(Recovery, ARecoveredFailureIsPlannedFor) {
  ASSERT_EQ(run_until_rolled_back(survivor("null_pointer")).status, 0);
  EXPECT_THAT(run(pt_localize({folder()})).output,
              HasSubstr("Recovered: thread 2 was rolled back to"));
  EXPECT_THAT(run(pt_localize({"plan", folder()})).output, HasSubstr("config"));
}

TEST_F(Recovery, WorksWhereSystemCallsAreFiltered) {
  EXPECT_EQ(run_until_rolled_back(
                {subject("confine"), "kill", subject("survivors.O2"), "under_two_locks"})
                .output,
            "40\n");
}

class WatchedRecovery : public Recovery {
 protected:
  void SetUp() override { SKIP_WITHOUT_WATCHPOINTS(); }
};

TEST_F(WatchedRecovery, TheLateWriteIsTheOtherHalfOfTheFinding) {
  Child child(survivor("null_pointer"), monitored({{"PTMON_RECOVER_MS", "60000"}}));
  ASSERT_TRUE(eventually([&] {
    const std::string status = run(ptmon({"status", std::to_string(child.pid())})).output;
    return !child.errors().empty() && status.find("0 by plan, 0 by") == status.npos &&
           !status.empty();
  }));
  ASSERT_EQ(child.wait().status, 0);
  const Report found = report();
  ASSERT_THAT(found.findings, SizeIs(1));
  EXPECT_EQ(found.findings[0].kind, "order-violation");
  EXPECT_EQ(found.findings[0].evidence, "observed");
  EXPECT_THAT(
      found.findings[0].accesses,
      ElementsAre(Field(&ReportedAccess::line, line_of("survivors.c", "// the early read")),
                  Field(&ReportedAccess::line, line_of("survivors.c", "// the late write"))));
}

TEST_F(WatchedRecovery, FixModeRestoresAnOverwrittenInput) {
  const std::string site =
      "survivors.c:" + std::to_string(line_of("survivors.c", "// needs a checkpoint"));
  const Outcome outcome = run_until_rolled_back(
      ptmon({"run", "--fix", site, "--", subject("survivors.O2"), "overwritten_input"}),
      {{"LD_PRELOAD", ""}});
  EXPECT_EQ(outcome.status, 0) << outcome.errors;
  EXPECT_EQ(outcome.output, "40\n");
}

TEST_F(Recovery, WithoutFixModeAnOverwrittenInputIsRefused) {
  EXPECT_EQ(run_until_rolled_back(survivor("overwritten_input")).status, -SIGABRT);
  EXPECT_THAT(report().recoveries,
              ElementsAre(Field(&ReportedRecovery::reason, HasSubstr("overwritten"))));
}

TEST_F(Recovery, AFixSiteThatIsNoneIsNamed) {
  const Outcome outcome = run({subject("survivors.O2"), "null_pointer", "early"},
                              monitored({{"PTMON_FIX", "survivors.O2+0x99999999,other+0x10"}}));
  EXPECT_EQ(outcome.status, 0);
  EXPECT_THAT(outcome.errors, AllOf(HasSubstr("no instruction that can fail"),
                                    HasSubstr("other+0x10: not in any module")));
}

}  // namespace
}  // namespace ptmon::testing
