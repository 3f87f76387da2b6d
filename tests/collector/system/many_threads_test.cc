// Dumps and deadlocks of processes with thousands of threads.

#include <fstream>

#include "decoder/dump/dump.h"
#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using ::testing::Contains;
using ::testing::ElementsAre;
using ::testing::Field;
using ::testing::HasSubstr;

class ManyThreads : public SystemTest {
 protected:
  // The subjects end with this status if they cannot start a thread.
  static constexpr int kNoMoreThreads = 3;

  Outcome run_multitude(Command arguments) {
    arguments.insert(arguments.begin(), subject("multitude"));
    return run(arguments, monitored({{"PTMON_RECOVER", "off"}}));
  }

  [[nodiscard]] decoder::Dump failed_dump() const {
    return decoder::read_dump(dumps("failed").at(0));
  }

  void expect_the_race() const {
    const Report found = report();
    ASSERT_FALSE(found.findings.empty());
    EXPECT_THAT(found.findings[0].variables, ElementsAre("config"));
  }

  static size_t events_of(const decoder::Dump::Thread& thread) {
    size_t count = 0;
    for (const decoder::Dump::EventRun& run : thread.runs) count += run.events.size();
    return count;
  }
};

class TenThousandThreads : public ManyThreads, public ::testing::WithParamInterface<std::string> {};

TEST_P(TenThousandThreads, LeaveASmallDumpThatNamesTheRaceOfTheLastTwo) {
  const Outcome outcome = run_multitude({"10000", GetParam()});
  if (outcome.status == kNoMoreThreads) GTEST_SKIP() << "this user cannot start so many threads";
  ASSERT_EQ(outcome.status, -SIGSEGV);
  const decoder::Dump dump = failed_dump();
  EXPECT_LT(fs::file_size(dump.path), 20'000'000U);
  ASSERT_EQ(dump.threads.size(), 10'003U);
  EXPECT_EQ(dump.process.failing_thread, 10'003U);
  EXPECT_GT(events_of(dump.threads.at(10'003)), 1000U) << "the failing thread's ring is whole";
  EXPECT_THAT(dump.limits, Contains(Field(&format::Limit::kind, format::LimitKind::kCalls)));
  for (const auto& [number, thread] : dump.threads) ASSERT_GT(events_of(thread), 0U) << number;
  expect_the_race();
}

INSTANTIATE_TEST_SUITE_P(Habits, TenThousandThreads, ::testing::Values("worked", "varied"),
                         name_of_case);

TEST_F(ManyThreads, AStackOverflowInALateThreadLeavesItsDump) {
  const Outcome outcome = run_multitude({"8300", "idle", "overflow"});
  if (outcome.status == kNoMoreThreads) GTEST_SKIP() << "this user cannot start so many threads";
  ASSERT_EQ(outcome.status, -SIGSEGV);
  ASSERT_EQ(dumps("failed").size(), 1U);
  EXPECT_THAT(timeline(dumps("failed")[0]).functions_by_thread.back(), Contains("descend"));
}

TEST_F(ManyThreads, IdleOnesTakeFewBytesEach) {
  ASSERT_EQ(run_multitude({"2000", "idle", "pass"}).status, 0);
  const fs::path dump = dumps("passed").at(0);
  EXPECT_LT(fs::file_size(dump), 2000U * 64);
  EXPECT_EQ(timeline(dump).functions_by_thread.size(), 2001U);
}

TEST_F(ManyThreads, EachJoinNamesItsThread) {
  ASSERT_EQ(run_multitude({"1000", "joining"}).status, -SIGSEGV);
  size_t joins = 0;
  for (const auto& [number, thread] : failed_dump().threads) {
    if (number == 1 || thread.head.waiting_in != format::SyncOp::kJoin) continue;
    EXPECT_EQ(thread.head.waiting_for, number - 1);
    ++joins;
  }
  EXPECT_GT(joins, 0U);
}

TEST_F(ManyThreads, TheMonitorTakesFewerMappingsThanTheThreadsThemselves) {
  Child child({subject("multitude"), "3000", "idle", "stay"}, monitored());
  ASSERT_TRUE(eventually([&] { return !child.output().empty() || child.has_ended(); }));
  std::ifstream maps("/proc/" + std::to_string(child.pid()) + "/maps");
  const auto count = std::count(std::istreambuf_iterator<char>(maps), {}, '\n');
  EXPECT_GT(count, 3000);
  EXPECT_LT(count, 3 * 3000);
}

TEST_F(ManyThreads, TheirStaticTablesGetNoHugePages) {
  if (!fs::exists("/sys/kernel/mm/transparent_hugepage")) GTEST_SKIP() << "no huge pages here";
  Child child({subject("multitude"), "1", "idle", "stay"}, monitored());
  ASSERT_TRUE(eventually([&] { return !child.output().empty() || child.has_ended(); }));
  std::ifstream maps("/proc/" + std::to_string(child.pid()) + "/smaps");
  const std::string text(std::istreambuf_iterator<char>(maps), {});
  // The library's .bss is the mapping after the last one of its file.
  const size_t flags = text.find("VmFlags", text.find("VmFlags", text.rfind("libptmon.so")) + 1);
  EXPECT_THAT(text.substr(flags, text.find('\n', flags) - flags), HasSubstr(" nh"));
}

TEST_F(ManyThreads, AFailingThreadWithoutASlotIsStillInTheDump) {
  ASSERT_EQ(run_multitude({"2", "idle", "unhooked"}).status, -SIGSEGV);
  const decoder::Dump dump = failed_dump();
  ASSERT_TRUE(dump.threads.contains(dump.process.failing_thread));
  EXPECT_EQ(dump.threads.at(dump.process.failing_thread).name, "the last");
  EXPECT_THAT(run(pt_localize({folder()})).output, HasSubstr("in use_config"));
}

class ManyWaiters : public SystemTest, public ::testing::WithParamInterface<std::string> {};

TEST_P(ManyWaiters, DoNotHideADeadlockOfTwoOthers) {
  Child child({subject("waiters"), "500", GetParam(), "deadlock"},
              monitored({{"PTMON_RECOVER", "off"}, {"PTMON_BUDGET", "0"}}));
  ASSERT_TRUE(eventually([&] { return !dumps("failed").empty(); }));
  EXPECT_THAT(decoder::read_dump(dumps("failed")[0]).cycle,
              ::testing::UnorderedElementsAre(502, 503));
}

INSTANTIATE_TEST_SUITE_P(Kinds, ManyWaiters, ::testing::Values("mutexes", "mixed", "joins"),
                         name_of_case);

TEST_F(ManyThreads, ACycleOfAThousandIsADeadlock) {
  Child child({subject("waiters"), "1000", "ring"}, monitored({{"PTMON_RECOVER", "off"}}));
  ASSERT_TRUE(eventually([&] { return !dumps("failed").empty(); }));
  EXPECT_EQ(failed_dump().cycle.size(), 1000U);
  const Report found = report();
  ASSERT_FALSE(found.findings.empty());
  EXPECT_EQ(found.findings[0].kind, "deadlock");
}

}  // namespace
}  // namespace ptmon::testing
