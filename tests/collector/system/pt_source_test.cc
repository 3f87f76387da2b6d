// The library's `pt` source, against a simulated kernel.

#include <csignal>

#include "tests/support/machine/machine_test.h"

namespace ptmon::testing {
namespace {

using ::testing::HasSubstr;
using ::testing::Not;

class PtSource : public MachineTest {
 protected:
  Command phases(Command actions, const Environment& variables = {}) {
    actions.insert(actions.begin(), subject("phases"));
    return monitored_on_machine(actions, variables);
  }

  // How many instructions the failing thread's ring took in after its fault.
  [[nodiscard]] size_t steps_after_fault() const {
    const decoder::Dump dump = only_dump("failed");
    const decoder::Dump::Module& program = dump.modules.at(0);
    const std::vector<TrueStep> steps = true_steps()[dump.process.pid];
    const uint64_t fault = dump.threads.at(1).head.registers.pc();
    EXPECT_EQ(dump.trace_setup.value_or(format::TraceSetup()).registers.pc(), fault);
    const auto last = std::find_if(steps.rbegin(), steps.rend(), [&](const TrueStep& step) {
      return step.address - program.head.begin < program.head.end - program.head.begin;
    });
    EXPECT_LT(fault - last->address, 16U);
    return static_cast<size_t>(last - steps.rbegin());
  }
};

TEST_F(PtSource, StopsBeforeRecoveryRuns) {
  ASSERT_EQ(run(phases({"brief=1", "crash"}, {{"PTMON_RECOVER_MS", "50"}})).status, 128 + SIGSEGV);
  EXPECT_LT(steps_after_fault(), 3'000U);
}

TEST_F(PtSource, StopsBeforeTheHostsOwnHandlerRuns) {
  ASSERT_EQ(run(phases({"handler", "brief=1", "crash"})).status, 128 + SIGSEGV);
  EXPECT_LT(steps_after_fault(), 3'000U);
}

TEST_F(PtSource, KeepsTheRingsOfTheThreadsThatEndedLast) {
  ASSERT_EQ(run(phases({"brief=20"}, {{"PTMON_PT_RING_KB", "32"}, {"LD_BIND_NOW", "1"}})).status,
            0);
  const decoder::Dump dump = only_dump();
  for (uint32_t thread = 6; thread <= 21; ++thread)
    EXPECT_TRUE(dump.traces.contains(thread)) << thread;
  EXPECT_FALSE(dump.traces.contains(2));
  EXPECT_THAT(run(pt_localize({"timeline", dumps()[0]})).output,
              HasSubstr("T2: 0 instructions in 0 blocks, 1 gap"));
}

TEST_F(PtSource, SharesLessLockedMemoryThanItWasPromised) {
  lockable_kb = 400;
  const Outcome outcome = run(phases({"sleepers=8"}, {{"LD_BIND_NOW", "1"}}));
  ASSERT_EQ(outcome.status, 0);
  EXPECT_EQ(outcome.errors, "");
  EXPECT_THAT(machine_file("log"), HasSubstr("refused"));
  const decoder::Dump dump = only_dump();
  EXPECT_EQ(dump.cost.traced_threads, 9U);
  EXPECT_GT(dump.cost.trace_bytes, lockable_kb * 1024 / 2);
  for (const auto& [number, trace] : dump.traces) EXPECT_FALSE(trace.bytes.empty()) << number;
}

TEST_F(PtSource, LeavesOutTheThreadsThatNoRingFits) {
  lockable_kb = 50;
  const Outcome outcome = run(phases({"sleepers=3"}));
  ASSERT_EQ(outcome.status, 0);
  EXPECT_THAT(outcome.errors,
              HasSubstr("pt leaves some threads out: the limit on locked memory is reached"));
  EXPECT_EQ(only_dump().traces.size(), 2U);
}

class RefusedPt : public PtSource,
                  public ::testing::WithParamInterface<std::pair<int, std::string>> {};

TEST_P(RefusedPt, FallsBackAndSaysWhy) {
  const auto& [error, reason] = GetParam();
  trace_error = error;
  if (error == 0) lockable_kb = 16;
  const Outcome named = run(phases({"brief=2"}));
  EXPECT_EQ(named.status, 0);
  EXPECT_EQ(named.errors, "ptmon: pt is off: " + reason +
                              ". Run `ptmon doctor` there to see how to change that.\n");
  const decoder::Dump dump = only_dump("passed");
  EXPECT_EQ(dump.cost.sources, format::kSync);
  EXPECT_THAT(dump.note(format::NoteKind::kPt), HasSubstr(reason));

  const Child machine(phases({"sleepers=1", "wait"}, {{"PTMON_SOURCES", "auto"}}));
  ASSERT_TRUE(eventually([&] {
    return run(ptmon({"status", pid_on_machine()})).output.find(GetParam().second) !=
           std::string::npos;
  }));
  EXPECT_EQ(machine.errors(), "");
}

INSTANTIATE_TEST_SUITE_P(Errors, RefusedPt,
                         ::testing::Values(std::pair(EPERM, "perf_event_open is denied"),
                                           std::pair(EACCES, "perf_event_open is denied"),
                                           std::pair(EBUSY, "another tool is using it"),
                                           std::pair(0, "the limit on locked memory is reached")));

TEST_F(PtSource, IsOnByDefaultAndGoesOnAfterALiveDump) {
  Child machine(phases({"sleepers=1", "wait", "spin=50"},
                       {{"PTMON_SOURCES", "auto"}, {"PTMON_BUDGET", "20"}}));
  ASSERT_TRUE(eventually([&] {
    return !machine.output().empty() &&
           run(ptmon({"status", pid_on_machine()})).output.find("2 of 2 threads") !=
               std::string::npos;
  }));
  ASSERT_EQ(run(ptmon({"dump", pid_on_machine()})).status, 0);
  ASSERT_EQ(machine.wait().status, 0);
  EXPECT_EQ(only_dump("live").traces.size(), 2U);
  const decoder::Dump dump = only_dump("passed");
  ASSERT_EQ(dump.trace_pauses.size(), 1U);
  const BranchTrace trace = decoder::Decoder().decode(dump).trace.value_or(BranchTrace());
  const format::TracePause& pause = dump.trace_pauses[0];
  EXPECT_EQ(std::count_if(trace.gaps.begin(), trace.gaps.end(),
                          [&](const Gap& gap) {
                            return gap.time.begin == pause.begin && gap.time.end == pause.end;
                          }),
            2);
  EXPECT_TRUE(std::any_of(trace.paths.begin(), trace.paths.end(), [&](const Path& path) {
    return path.time.begin > pause.begin && path.instructions > 500;
  }));
}

TEST_F(PtSource, StartsAgainInAChildAndAfterSetuid) {
  ASSERT_EQ(run(phases({"brief=1", "setuid", "brief=1", "fork", "brief=1"}, {{"LD_BIND_NOW", "1"}}))
                .status,
            0);
  ASSERT_EQ(dumps().size(), 2U);
  for (const fs::path& path : dumps()) {
    const decoder::Dump dump = decoder::read_dump(path);
    ASSERT_EQ(dump.traces.size(), 2U);
    EXPECT_FALSE(dump.traces.at(dump.threads.rbegin()->first).bytes.empty());
  }
}

TEST_F(PtSource, TracesEverythingIfAFilterCannotBeUsed) {
  for (const auto& [filter, problem] :
       Environment{{"libgone.so", "libgone.so is not loaded"},
                   {"phases,libc.so.6,libptmon.so", "one more address range"}}) {
    fs::remove_all(folder());
    const Outcome outcome = run(phases({"brief=1"}, {{"PTMON_PT_FILTER", filter}}));
    if (refuses_filters(outcome)) GTEST_SKIP() << outcome.errors;
    EXPECT_THAT(outcome.errors, AllOf(HasSubstr(problem), HasSubstr("Tracing every module")));
    EXPECT_EQ(only_dump()
                  .trace_setup
                  .value_or(format::TraceSetup{.processor = {}, .registers = {}, .is_filtered = 1})
                  .is_filtered,
              0);
  }
}

TEST_F(PtSource, OpensNothingUnderAFilterThatKills) {
  EXPECT_EQ(
      run(monitored_on_machine({subject("confine"), "kill", subject("phases"), "brief=1"})).status,
      0);
  EXPECT_THAT(only_dump().note(format::NoteKind::kPt), HasSubstr("seccomp filter"));
  EXPECT_THAT(machine_file("log"), Not(HasSubstr("open type")));
}

}  // namespace
}  // namespace ptmon::testing
