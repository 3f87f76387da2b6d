// The indexes of a trace: its variables, its critical sections, and the order that always holds.

#include <gmock/gmock.h>

#include "lab/predict/ordering.h"
#include "tests/lab/run_script.h"
#include "tests/support/property.h"

namespace ptmon::testing {
namespace {

using lab::Action;
using ::testing::ElementsAre;
using ::testing::IsEmpty;

TEST(Variables, ConflictIsOverlapBetweenThreadsWithAWrite) {
  expect_property([] {
    RunScript script;
    const uint32_t count = *rc::gen::inRange(2U, 24U);
    for (uint32_t index = 0; index < count; ++index) {
      script.act(*rc::gen::inRange(1U, 4U), *rc::gen::element(Action::kRead, Action::kWrite),
                 kX + *rc::gen::inRange(0U, 48U), *rc::gen::element(1U, 2U, 4U, 8U, 32U));
    }
    const lab::Trace trace = script.trace();
    for (uint32_t one = 0; one < count; ++one) {
      std::vector<uint32_t> overlapping;
      for (uint32_t other = 0; other < count; ++other) {
        const lab::Event& a = trace[one];
        const lab::Event& b = trace[other];
        const bool overlap = a.address < b.address + b.size && b.address < a.address + a.size;
        if (overlap) overlapping.push_back(other);
        RC_ASSERT(trace.variables().conflict(one, other) ==
                  (overlap && a.thread != b.thread && (a.writes() || b.writes())));
      }
      RC_ASSERT(trace.variables().uses_that_overlap(one) == overlapping);
    }
  });
}

TEST(Variables, MemoryThatIsOnlyReadOrPrivateIsNotContested) {
  RunScript script;
  script.read(1, kX, 0);
  script.read(2, kX, 0);
  script.write(1, kY, 1);
  EXPECT_THAT(script.trace().variables().contested(), IsEmpty());
  script.read(2, kY, 1);
  EXPECT_EQ(script.trace().variables().contested().size(), 1U);
}

TEST(Variables, ANewBlockAtTheSameAddressIsAnotherVariable) {
  RunScript script;
  script.act(1, Action::kAllocate, kBlock, 32);
  const uint32_t old_use = script.write(1, kBlock + 24, 1);
  const uint32_t free = script.act(2, Action::kFree, kBlock);
  script.act(3, Action::kAllocate, kBlock, 32);
  const uint32_t new_use = script.write(3, kBlock + 24, 2);
  const lab::Trace trace = script.trace();
  EXPECT_TRUE(trace.variables().conflict(old_use, free));
  EXPECT_FALSE(trace.variables().conflict(old_use, new_use));
  EXPECT_FALSE(trace.variables().use_after_free());
}

TEST(Variables, OnlyAnotherThreadsFreeMakesAUseAfterFree) {
  for (const uint32_t user : {1U, 2U}) {
    RunScript script;
    script.act(1, Action::kAllocate, kBlock, 32);
    script.act(1, Action::kFree, kBlock);
    script.read(user, kBlock + 8, 0);
    lab::Trace trace = script.trace();
    trace.fail_on_use_after_free();
    EXPECT_EQ(trace.run().outcome.ending,
              user == 2 ? lab::Ending::kUseAfterFree : lab::Ending::kPassed);
  }
}

TEST(Variables, AWildPointerAtTheEndOfMemoryOverlapsItself) {
  RunScript script;
  const uint32_t one = script.write(1, UINT64_MAX - 3, 1);
  const uint32_t other = script.read(2, UINT64_MAX - 3, 1);
  EXPECT_TRUE(script.trace().variables().conflict(one, other));
}

TEST(Trace, AStepNamesOneEvent) {
  RunScript script;
  for (uint32_t turn = 0; turn < 6; ++turn) script.read(1 + turn % 2, kX, 0);
  const lab::Trace trace = script.trace();
  for (uint32_t event = 0; event < trace.size(); ++event)
    EXPECT_EQ(trace.find(trace.step(event)), event);
  lab::StepKey later = trace.step(5);
  ++later.ordinal;
  EXPECT_EQ(trace.find(later), lab::kNoEvent);
  EXPECT_EQ(trace.find({.site = later.site, .thread = 7}), lab::kNoEvent);
}

TEST(LockSets, LocksMayBeReleasedInAnyOrder) {
  RunScript script;
  const uint32_t outer = script.lock(1, kLockA);
  const uint32_t inner = script.lock(1, kLockB);
  const uint32_t under_both = script.read(1, kX, 0);
  script.unlock(1, kLockA);
  const uint32_t under_inner = script.read(1, kX, 0);
  const lab::Trace trace = script.trace();
  EXPECT_THAT(trace.locks().at(under_both), ElementsAre(outer, inner));
  EXPECT_THAT(trace.locks().at(under_inner), ElementsAre(inner));
}

TEST(LockSets, TwoReadersHaveNoCommonLock) {
  for (const Action second : {Action::kReadLock, Action::kLock}) {
    RunScript script;
    script.act(1, Action::kReadLock, kLockA);
    const uint32_t one = script.write(1, kX, 1);
    script.unlock(1, kLockA);
    script.act(2, second, kLockA);
    const uint32_t other = script.write(2, kX, 2);
    EXPECT_EQ(script.trace().locks().have_common_lock(one, other), second == Action::kLock);
  }
}

TEST(LockSets, AThreadWaitsBeforeTheOutermostLockThatTheOtherNeeds) {
  RunScript script;
  script.lock(1, kLockA);
  const uint32_t needed = script.lock(1, kLockB);
  script.lock(1, kLockC);
  const uint32_t held = script.read(1, kX, 0);
  for (const uint64_t lock : {kLockC, kLockB, kLockA}) script.unlock(1, lock);
  const uint32_t without_locks = script.write(3, kX, 1);
  script.lock(2, kLockB);
  script.unlock(2, kLockB);
  const uint32_t past_a_lock = script.write(2, kX, 2);
  const lab::Trace trace = script.trace();
  EXPECT_EQ(trace.locks().gate(held, past_a_lock), needed);
  EXPECT_EQ(trace.locks().gate(held, without_locks), held);
}

// Threads that create, join, lock and write at random. `precedes[later]` is worked out naively.
struct RandomFamily {
  static constexpr uint32_t kThreads = 6;

  RandomFamily() {
    for (int turns = *rc::gen::inRange(1, 40); turns > 0; --turns) {
      const uint32_t thread = *rc::gen::elementOf(living);
      const uint32_t other = *rc::gen::elementOf(living);
      const int choice = *rc::gen::inRange(0, 4);
      if (choice == 0 && created < kThreads) {
        add(thread, Action::kCreate, ++created);
        known[created] = known[thread];
        living.insert(created);
        add(created, Action::kStart, 0);
      } else if (choice == 1 && other != thread) {
        add(other, Action::kEnd, 0);
        living.erase(other);
        known[thread].insert(known[other].begin(), known[other].end());
        add(thread, Action::kJoin, other);
      } else {
        for (const Action action : {Action::kLock, Action::kWrite, Action::kUnlock})
          add(thread, action, action == Action::kWrite ? kX : kLockA);
      }
    }
  }

  void add(uint32_t thread, Action action, uint64_t address) {
    precedes.push_back(known[thread]);
    known[thread].insert(script.act(thread, action, address));
  }

  RunScript script{kThreads};
  uint32_t created = 1;
  std::set<uint32_t> living = {1};
  std::map<uint32_t, std::set<uint32_t>> known;  // by thread
  std::vector<std::set<uint32_t>> precedes;
};

TEST(Ordering, IsTheClosureOfCreationAndJoiningAndOwesNothingToLocks) {
  expect_property([] {
    const RandomFamily family;
    const lab::Trace trace = family.script.trace();
    const lab::Ordering ordering(trace, {});
    for (uint32_t later = 0; later < trace.size(); ++later) {
      std::set<uint32_t> found;
      for (uint32_t earlier = 0; earlier < trace.size(); ++earlier) {
        if (ordering.must_precede(earlier, later)) found.insert(earlier);
      }
      RC_ASSERT(found == family.precedes[later]);
    }
  });
}

TEST(Ordering, ABarrierOrdersItsRoundsAndNothingWithinOne) {
  RunScript script;
  const uint32_t first_round = script.write(1, kX, 1);
  script.act(1, Action::kArrive, kLockA);
  script.act(2, Action::kArrive, kLockA);
  script.act(2, Action::kLeave, kLockA);
  const uint32_t second_round = script.write(2, kX, 2);
  script.act(2, Action::kArrive, kLockA);  // before the other has left the first round
  script.act(1, Action::kLeave, kLockA);
  const uint32_t same_round = script.read(1, kX, 2);
  const lab::Trace trace = script.trace();
  const lab::Ordering ordering(trace, {});
  EXPECT_TRUE(ordering.must_precede(first_round, second_round));
  EXPECT_TRUE(ordering.are_concurrent(second_round, same_round));
}

bool does_flag_order_data(int turns, bool is_loop_exit) {
  RunScript script;
  const auto poll = [&](uint64_t value) { script.read(2, kY, value); };
  for (int turn = 0; turn < turns; ++turn) poll(0);
  const uint32_t data = script.write(1, kX, 7);
  script.write(1, kY, 1);
  poll(1);
  const uint32_t use = script.read(2, kX, 7);
  const lab::Trace trace = script.trace();
  const auto facts_of = [&](lab::SiteKey) {
    return lab::ReadFacts{.failure_site = {}, .decides_loop_exit = is_loop_exit};
  };
  return lab::Ordering(trace, facts_of).must_precede(data, use);
}

TEST(Ordering, ASpinLoopOrdersWhatItWaitedFor) {
  EXPECT_TRUE(does_flag_order_data(3, true));
  EXPECT_FALSE(does_flag_order_data(3, false));
  EXPECT_FALSE(does_flag_order_data(0, true));
}

}  // namespace
}  // namespace ptmon::testing
