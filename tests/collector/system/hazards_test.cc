// The ways in which preloaded libraries are known to have broken their hosts. Those that need no
// armed watchpoint are also among the habits and endings of host_test.cc.

#include <csignal>

#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using ::testing::HasSubstr;
using ::testing::IsEmpty;

class Hazard : public SystemTest, public ::testing::WithParamInterface<std::string> {
 protected:
  void expect_unchanged() {
    ASSERT_EQ(run({subject("hazard"), GetParam()}).status, 0);
    const size_t failures = dumps("failed").size();
    const Outcome outcome = run({subject("hazard"), GetParam()}, monitored());
    EXPECT_EQ(outcome.status, 0) << outcome.errors;
    EXPECT_EQ(dumps("failed").size(), failures);
  }
};
class WatchedHazard : public Hazard {};

TEST_P(Hazard, ChangesNothing) { expect_unchanged(); }

TEST_P(WatchedHazard, ChangesNothingWithAPlanArmed) {
  SKIP_WITHOUT_WATCHPOINTS();
  ASSERT_EQ(run({subject("hazard")}, monitored({{"PTMON_RECOVER", "0"}})).status, -SIGSEGV);
  ASSERT_EQ(run(pt_localize({"plan", folder()})).status, 0);
  ASSERT_EQ(run({subject("hazard"), "runs_coroutines"}, monitored()).status, 0);
  ASSERT_GT(timeline(dumps("passed").at(0)).hits, 0U) << "the plan is not at work";
  expect_unchanged();
}

const auto kHazards = ::testing::Values(
    "forks_while_others_work", "shares_a_mutex_with_its_child", "uses_vfork",
    "hides_its_program_headers", "replaces_itself", "closes_every_descriptor",
    "runs_out_of_descriptors", "forbids_perf_events_later", "polls_while_it_is_watched",
    "takes_its_signals_with_sigwait", "wants_handlers_on_a_signal_stack",
    "needs_room_for_a_large_signal_frame", "faults_as_a_routine", "has_the_smallest_stack",
    "runs_coroutines", "uses_the_old_condition_variables", "has_a_mask_undone_by_a_return",
    "has_a_mask_undone_by_a_jump", "has_a_narrow_mask_undone", "passes_its_mask_to_a_child",
    "keeps_a_vector_across_a_change_of_mask", "faults_in_a_handler_that_blocks_the_rest",
    "opens_a_fault_signal_by_syscall", "opens_a_fault_signal_by_a_context",
    "opens_fault_signals_by_an_attribute");
INSTANTIATE_TEST_SUITE_P(Hosts, Hazard, kHazards, name_of_case);
INSTANTIATE_TEST_SUITE_P(Hosts, WatchedHazard, kHazards, name_of_case);

class Neighbour : public SystemTest {
 protected:
  // In either order. The program must run, and be monitored.
  void expect_to_work_beside(const std::string& library) {
    const std::string own = monitored().at("LD_PRELOAD");
    const std::array orders{own + ":" + library, library + ":" + own};
    for (const std::string& both : orders) {
      fs::remove_all(folder());
      const Outcome outcome =
          run({subject("habits"), "makes_every_call"}, monitored({{"LD_PRELOAD", both}}));
      EXPECT_EQ(outcome.status, 0) << both;
      EXPECT_EQ(outcome.errors, "");
      EXPECT_TRUE(timeline(dumps("passed").at(0)).ops.contains("lock"));
    }
  }
};

TEST_F(Neighbour, ADlsymThatAllocates) { expect_to_work_beside(subject("liballocating_dlsym.so")); }

TEST_F(Neighbour, ADlsymThatAllocatesWhileItResolvesTheAllocator) {
  const std::string all = monitored().at("LD_PRELOAD") + ":" + subject("libindirect_allocator.so") +
                          ":" + subject("liballocating_dlsym.so");
  const Outcome outcome =
      run({subject("habits"), "makes_every_call"}, monitored({{"LD_PRELOAD", all}}));
  EXPECT_EQ(outcome.status, 0) << outcome.errors;
  EXPECT_EQ(dumps("passed").size(), 1U);
}

TEST_F(Neighbour, JemallocWhichLocksAsItStarts) { expect_to_work_beside("libjemalloc.so.2"); }

TEST_F(Neighbour, Tcmalloc) { expect_to_work_beside("libtcmalloc_minimal.so.4"); }

TEST_F(Neighbour, AHostsOwnCppRuntimeAndLargeThreadLocals) {
  ASSERT_EQ(run({subject("own_runtime")}).status, 0);
  const Outcome outcome = run({subject("own_runtime")}, monitored());
  EXPECT_EQ(outcome.status, 0) << outcome.errors;
  EXPECT_EQ(dumps("passed").size(), 1U);
}

TEST_F(Neighbour, BashWithItsOwnGetenv) {
  const Outcome outcome = run(
      {"bash", "-c", R"("$0" keeps_errno && echo "$PTMON_DIR")", subject("habits")}, monitored());
  EXPECT_THAT(outcome.output, HasSubstr(folder()));
  EXPECT_THAT(outcome.errors, IsEmpty());
  EXPECT_EQ(dumps("passed").size(), 1U);
}

}  // namespace
}  // namespace ptmon::testing
