#include "collector/state/thread_table.h"

#include <gmock/gmock.h>
#include <sys/mman.h>

#include <deque>
#include <set>
#include <thread>

#include "tests/support/made_up_threads.h"
#include "tests/support/property.h"

namespace ptmon::collector::table {
namespace {

using testing::MadeUpThreads;

TEST(ThreadTable, AgreesWithAListOfTheThreads) {
  MadeUpThreads made;
  ThreadTable& table = made.table();
  std::vector<ThreadSlot*> running;
  std::deque<std::pair<ThreadSlot*, uint32_t>> ended;
  testing::expect_property([&](uint8_t starts, const std::vector<uint16_t>& endings) {
    for (int left = starts / 3; left > 0; --left) {
      running.push_back(&made.start());
      if (ended.size() <= 32) continue;
      RC_ASSERT(running.back() == ended.front().first);
      RC_ASSERT(table.number_of(MadeUpThreads::handle_of(ended.front().second)) == 0U);
      ended.pop_front();
    }
    for (size_t i = 0; i < endings.size() && !running.empty(); ++i) {
      std::swap(running[endings[i] % running.size()], running.back());
      ended.emplace_back(running.back(), running.back()->number);
      table.mark_ended(*running.back());
      running.pop_back();
    }
    std::set<ThreadSlot*> visited;
    table.for_each_running([&](ThreadSlot& slot) { visited.insert(&slot); });
    RC_ASSERT(visited == std::set(running.begin(), running.end()));
    size_t known = 0;
    table.for_each([&](const ThreadSlot& slot) {
      known += table.number_of(slot.handle) == slot.number ? 1U : 0U;
    });
    RC_ASSERT(known == running.size() + ended.size());
  });
}

TEST(ThreadTable, AReusedSlotKeepsNothingOfItsPreviousThread) {
  MadeUpThreads made;
  ThreadSlot& slot = made.start();
  slot.call.waiting_site = slot.life.start_argument = slot.crash.handled_fault = 1;
  slot.stop.state = StopState::kStopped;
  slot.rollback.has_lock_deadline = true;
  made.table().mark_ended(slot);
  for (ThreadSlot* next = &made.start(); next != &slot; next = &made.start())
    made.table().mark_ended(*next);
  EXPECT_EQ(slot.call.waiting_site + slot.life.start_argument + slot.crash.handled_fault, 0U);
  EXPECT_EQ(slot.life.ended_at, 0U);
  EXPECT_EQ(slot.stop.state, StopState::kNone);
  EXPECT_FALSE(slot.rollback.has_lock_deadline);
}

TEST(ThreadTable, AHandleThatWasReusedNamesItsNewestThread) {
  MadeUpThreads made;
  for (int round = 0; round < 500; ++round) {
    const ThreadSlot& slot = made.start(0x1234000);
    ASSERT_EQ(made.table().number_of(0x1234000), slot.number);
  }
}

// A slot that is looked at without need is a fault here.
TEST(ThreadTable, StartingAndJoiningLookAtNoneOfTheManyEndedThreads) {
  MadeUpThreads made;
  ThreadTable& table = made.table();
  std::vector<ThreadSlot*> slots;
  while (slots.size() < 2000) slots.push_back(&made.start(0x1000));
  for (ThreadSlot* slot : slots) table.mark_ended(*slot);
  table.mark_ended(made.start());
  for (ThreadSlot* slot : std::span(slots).subspan(200, 1700))
    ASSERT_EQ(mprotect(slot, os::kPageSize, PROT_NONE), 0);
  for (int round = 0; round < 150; ++round) {
    ThreadSlot& slot = made.start();
    slot.ring.append({});
    table.for_each_running([&](const ThreadSlot& running) { EXPECT_EQ(&running, &slot); });
    table.mark_ended(slot);
    EXPECT_EQ(table.number_of(slot.handle), slot.number);
  }
  EXPECT_EQ(table.sync_events(), 150U);
}

TEST(ThreadTable, ConcurrentCreatorsNeverShareASlot) {
  MadeUpThreads made;
  std::atomic<int> clashes = 0;
  const auto churn = [&] {
    for (int round = 0; round < 5; ++round) {
      std::vector<std::pair<ThreadSlot*, uint32_t>> own;
      while (own.size() < 200) {
        ThreadSlot& slot = made.start();
        own.emplace_back(&slot, slot.number);
      }
      for (const auto& [slot, number] : own) {
        if (slot->number != number || made.table().number_of(slot->handle) != number) ++clashes;
        made.table().mark_ended(*slot);
      }
    }
  };
  std::array<std::thread, 4> creators;
  for (std::thread& creator : creators) creator = std::thread(churn);
  for (std::thread& creator : creators) creator.join();
  EXPECT_EQ(clashes, 0);
  EXPECT_EQ(made.table().live(), 0U);
}

TEST(ThreadTable, AfterAForkOnlyTheSurvivorIsKnown) {
  MadeUpThreads made;
  std::vector<ThreadSlot*> slots;
  while (slots.size() < 100) slots.push_back(&made.start());
  made.table().mark_ended(*slots[80]);
  made.table().keep_only(slots[90]);
  EXPECT_EQ(made.table().number_of(MadeUpThreads::handle_of(91)), 1U);
  EXPECT_EQ(made.table().number_of(MadeUpThreads::handle_of(81)), 0U);
  std::set<ThreadSlot*> taken{slots[90]};
  for (int round = 0; round < 120; ++round) EXPECT_TRUE(taken.insert(&made.start()).second);
  EXPECT_EQ(made.table().live(), 121U);
}

}  // namespace
}  // namespace ptmon::collector::table
