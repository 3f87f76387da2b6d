// Dumps and status of a process that lives on.

#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;

class Live : public SystemTest {
 protected:
  void SetUp() override {
    ASSERT_TRUE(eventually([&] { return service_.output() == "ready\n"; }));
  }
  [[nodiscard]] std::string pid() const { return std::to_string(service_.pid()); }

  Child service_{{subject("habits"), "serves"}, monitored()};
};

TEST_F(Live, ADumpHasEveryThreadsStackAndInterruptsNone) {
  const auto shows_all_waiting = [](const TimelineSummary& summary) {
    const auto& stacks = summary.functions_by_thread;
    return summary.verdict == "live" && stacks.size() == 3 && stacks[0].contains("serves") &&
           stacks[1].contains("wait_for_lock") && stacks[2].contains("poll_input");
  };
  EXPECT_TRUE(eventually([&] { return shows_all_waiting(timeline(dump_live(service_))); }));
  EXPECT_EQ(service_.wait().status, 0);
  const Report found = report();
  EXPECT_EQ(found.passed, 1);
  EXPECT_EQ(found.failed, 0);
}

TEST_F(Live, ALongWaitIsAHangButNoDeadlock) {
  dump_live(service_, true);
  EXPECT_THAT(report().symptoms, ElementsAre("hang or wrong result"));
  EXPECT_THAT(report().findings, IsEmpty());
}

TEST_F(Live, StatusShowsSourcesCostAndDrops) {
  dump_live(service_);
  for (const Command& command : {ptmon({"status", pid()}), ptmon({"status"})}) {
    const Outcome outcome = run(command);
    EXPECT_EQ(outcome.status, 0);
    EXPECT_THAT(
        outcome.output,
        ::testing::ContainsRegex("Process " + pid() + ".*sync.*budget is 1%.*drops.*dumps +1 in"));
  }
}

TEST_F(Live, AnotherUserIsRefused) {
  if (geteuid() != 0) GTEST_SKIP() << "only root can become another user";
  dump_live(service_);
  const Outcome outcome = run({subject("confine"), "nobody", ptmon({})[0], "dump", pid()});
  EXPECT_EQ(outcome.status, 2);
  EXPECT_THAT(outcome.errors, HasSubstr("only its own user and root"));
  EXPECT_EQ(dumps().size(), 1U);
}

// The parameter is the sources. Without the timer, a running thread is found by a signal.
class Running : public SystemTest, public ::testing::WithParamInterface<std::string> {
 protected:
  void SetUp() override {
    if (const std::string why = why_no_timer(); GetParam() == "auto" && !why.empty())
      GTEST_SKIP() << "no timer: " << why;
  }

  void start(const std::string& habit) {
    service_.emplace(Command{subject("busy"), habit}, monitored({{"PTMON_SOURCES", GetParam()}}));
    ASSERT_TRUE(eventually([&] { return service_->output() == "ready\n"; }));
  }

  void TearDown() override {
    if (!service_) return;
    const Outcome outcome = service_->wait();
    EXPECT_EQ(outcome.status, 0) << outcome.errors;
  }

  // Of the threads that a failed dump has found, the main one aside.
  std::vector<std::set<std::string>> dump_stacks() {
    auto stacks = timeline(dump_live(*service_, true)).functions_by_thread;
    stacks.erase(stacks.begin());
    std::erase(stacks, std::set<std::string>());
    return stacks;
  }

  std::optional<Child> service_;
};
class Sampled : public Running {};

TEST_P(Running, MoreThreadsThanCoresAreFound) {
  start("spins_in_a_crowd");
  // More than it pursues at a time. On a loaded machine some get no turn.
  EXPECT_TRUE(eventually([&] {
    return std::ranges::count_if(dump_stacks(), [](const auto& functions) {
             return functions.contains("spin_until_the_end");
           }) > 16;
  }));
}

TEST_P(Running, RegistersAndStackAreOfOneMoment) {
  start("changes_its_stack");
  int checked = 0;
  EXPECT_TRUE(eventually([&] {
    for (const auto& functions : dump_stacks()) {
      if (!functions.contains("left_leaf") && !functions.contains("right_leaf")) continue;
      const std::string side = functions.contains("left_leaf") ? "left" : "right";
      EXPECT_THAT(functions, ::testing::IsSupersetOf({side, std::string("take_turns")}));
      ++checked;
    }
    return checked >= 20;
  }));
}

TEST_P(Running, AFullSignalQueueDoesNoHarm) {
  start("spins_with_no_room_for_signals");
  EXPECT_TRUE(eventually([&] { return !dump_stacks().empty() || GetParam() == "sync"; }));
}

TEST_P(Sampled, NoSystemCallIsInterrupted) {
  start("selects");
  for (int dump = 0; dump < 5; ++dump) dump_live(*service_, true);
}

INSTANTIATE_TEST_SUITE_P(Hosts, Running, ::testing::Values("auto", "sync"), name_of_case);
INSTANTIATE_TEST_SUITE_P(Hosts, Sampled, ::testing::Values("auto"), name_of_case);

}  // namespace
}  // namespace ptmon::testing
