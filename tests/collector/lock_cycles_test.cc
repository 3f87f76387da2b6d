// The search for deadlocks, among made-up threads and at made-up times.

#include "collector/helper/lock_cycles.h"

#include <gmock/gmock.h>
#include <pthread.h>

#include <deque>

#include "tests/support/made_up_threads.h"
#include "tests/support/property.h"

namespace ptmon::collector::cycles {
namespace {

using format::SyncEvent;
using format::SyncOp;
using ::testing::IsEmpty;
using ::testing::UnorderedElementsAre;
using Effort = LockCycles::Effort;

class WaitGraph : public ::testing::Test {
 protected:
  static void record(ThreadSlot& thread, SyncOp op, const void* lock) {
    thread.ring.append({reinterpret_cast<uintptr_t>(lock), 0, SyncEvent::pack(op, 0), 0});
  }
  static void wait(ThreadSlot& thread, SyncOp op, const void* lock) {
    thread.call.waiting = SyncEvent::pack(op, reinterpret_cast<uintptr_t>(lock));
  }

  pthread_rwlock_t* new_rwlock() { return &rwlocks_.emplace_back(); }

  // Makes `waiter` wait for a new lock of this kind, which `holder` has.
  void block(ThreadSlot& waiter, ThreadSlot& holder, SyncOp op = SyncOp::kMutexLock) {
    if (op == SyncOp::kJoin) return wait(waiter, op, reinterpret_cast<void*>(holder.handle.load()));
    if (op == SyncOp::kMutexLock) {
      mutexes_.emplace_back().__data.__owner = static_cast<int>(holder.tid);
      return wait(waiter, op, &mutexes_.back());
    }
    pthread_rwlock_t* lock = new_rwlock();
    if (op == SyncOp::kReadLock) lock->__data.__cur_writer = static_cast<int>(holder.tid);
    if (op == SyncOp::kWriteLock) record(holder, SyncOp::kReadLock, lock);
    if (op == SyncOp::kSpinLock) record(holder, op, lock);
    wait(waiter, op, lock);
  }

  std::vector<ThreadSlot*> poll(Effort effort = Effort::kLeast,
                                uint64_t after = LockCycles::kLeastWait) {
    return cycles_.poll(time_ += after, effort);
  }

  testing::MadeUpThreads made_;
  LockCycles cycles_{made_.table()};
  std::deque<pthread_mutex_t> mutexes_;
  std::deque<pthread_rwlock_t> rwlocks_;
  uint64_t time_ = os::kSecond;
};

TEST_F(WaitGraph, ACycleIsFoundOnePollAfterItClosesAndNeverOtherwise) {
  std::vector<ThreadSlot*> slots;
  while (slots.size() < 40) slots.push_back(&made_.start());
  testing::expect_property([&] {
    const auto below = [](size_t end) {
      return *rc::gen::resize(100, rc::gen::inRange<size_t>(0, end));
    };
    for (ThreadSlot* slot : slots) {
      slot->call.waiting = 0;
      slot->ring.reset(slot->ring_storage);
    }
    const Effort effort = *rc::gen::element(Effort::kLeast, Effort::kUsual);
    poll(effort);
    std::map<ThreadSlot*, ThreadSlot*> holder_of;
    const auto closes_cycle = [&](ThreadSlot* start) {
      ThreadSlot* next = holder_of[start];
      for (size_t steps = 0; next != nullptr && next != start && steps < slots.size(); ++steps)
        next = holder_of[next];
      return next == start;
    };
    for (bool has_cycle = false; !has_cycle;) {
      for (size_t arrivals = 1 + below(30); arrivals > 0; --arrivals) {
        const size_t index = below(slots.size());
        ThreadSlot* waiter = slots[index];
        if (waiter->call.waiting != 0) continue;
        holder_of[waiter] = slots[(index + 1 + below(slots.size() - 1)) % slots.size()];
        block(*waiter, *holder_of[waiter],
              *rc::gen::element(SyncOp::kMutexLock, SyncOp::kReadLock, SyncOp::kWriteLock,
                                SyncOp::kSpinLock, SyncOp::kJoin));
        has_cycle |= closes_cycle(waiter);
      }
      RC_ASSERT(poll(effort).empty());
      const std::vector<ThreadSlot*> cycle = poll(effort);
      RC_ASSERT(cycle.empty() == !has_cycle);
      for (size_t i = 0; i < cycle.size(); ++i)
        RC_ASSERT(holder_of[cycle[i]] == cycle[(i + 1) % cycle.size()]);
    }
  });
}

TEST_F(WaitGraph, ManyWritersBehindManyReadersTakeLinearWorkOnceAndThenNone) {
  constexpr uint64_t kEach = 500;
  ThreadSlot& running = made_.start();
  pthread_rwlock_t* lock = new_rwlock();
  for (uint64_t i = 0; i < kEach; ++i) {
    wait(made_.start(), SyncOp::kWriteLock, lock);
    ThreadSlot& reader = made_.start();
    record(reader, SyncOp::kReadLock, lock);
    block(reader, running);
  }
  for (int round = 0; round < 100; ++round) ASSERT_THAT(poll(), IsEmpty());
  EXPECT_FALSE(cycles_.has_suspects());
  EXPECT_EQ(cycles_.work().locks_read, kEach + 1);
  EXPECT_EQ(cycles_.work().rings_read, 2 * kEach);
  EXPECT_EQ(cycles_.work().edges_followed, kEach);

  wait(running, SyncOp::kWriteLock, lock);
  poll();
  EXPECT_TRUE(cycles_.has_suspects());
  EXPECT_THAT(poll(), UnorderedElementsAre(&running, ::testing::_));
}

TEST_F(WaitGraph, WaitersThatKeepMovingCostNoSearchAtTheLeastEffort) {
  std::vector<ThreadSlot*> slots;
  while (slots.size() < 200) slots.push_back(&made_.start());
  for (int round = 0; round < 10; ++round) {
    for (ThreadSlot* slot : slots) block(*slot, *slots[0], SyncOp::kWriteLock);
    poll();
  }
  EXPECT_EQ(cycles_.work().locks_read + cycles_.work().rings_read, 0U);
}

TEST_F(WaitGraph, AReleasedReadLockBlocksNobody) {
  ThreadSlot& writer = made_.start();
  ThreadSlot& reader = made_.start();
  block(writer, reader, SyncOp::kWriteLock);
  record(reader, SyncOp::kRwUnlock, &rwlocks_.back());
  block(reader, writer);
  poll();
  EXPECT_THAT(poll(), IsEmpty());
}

TEST_F(WaitGraph, TwoThreadsThatUpgradeOneLockAreACycle) {
  pthread_rwlock_t* lock = new_rwlock();
  const std::array upgraders{&made_.start(), &made_.start()};
  for (ThreadSlot* thread : upgraders) {
    record(*thread, SyncOp::kReadLock, lock);
    wait(*thread, SyncOp::kWriteLock, lock);
  }
  poll();
  EXPECT_THAT(poll(), ::testing::UnorderedElementsAreArray(upgraders));
}

TEST_F(WaitGraph, AQueuedWriterBlocksAReaderOnlyIfTheLockPrefersWriters) {
  ThreadSlot& writer = made_.start();
  ThreadSlot& reader = made_.start();
  block(writer, reader, SyncOp::kWriteLock);
  wait(reader, SyncOp::kReadLock, &rwlocks_.back());
  poll();
  EXPECT_THAT(poll(), IsEmpty());
  rwlocks_.back().__data.__flags = PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP;
  EXPECT_THAT(poll(Effort::kEveryWait), UnorderedElementsAre(&writer, &reader));
}

TEST_F(WaitGraph, AThreadThatWaitsForItselfGetsLonger) {
  ThreadSlot& thread = made_.start();
  block(thread, thread);
  poll();
  EXPECT_THAT(poll(), IsEmpty());
  EXPECT_THAT(poll(Effort::kLeast, LockCycles::kSelfWaitLimit / 2), IsEmpty());
  EXPECT_THAT(poll(Effort::kLeast, LockCycles::kSelfWaitLimit / 2), UnorderedElementsAre(&thread));
}

TEST_F(WaitGraph, ACycleThatIsSetAsideLetsTheNextOneBeFound) {
  for (int pair = 0; pair < 2; ++pair) {
    ThreadSlot& first = made_.start();
    ThreadSlot& second = made_.start();
    block(first, second);
    block(second, first);
  }
  poll();
  for (int pair = 0; pair < 2; ++pair) {
    const std::vector<ThreadSlot*> cycle = poll();
    ASSERT_EQ(cycle.size(), 2U);
    cycles_.set_aside(cycle);
  }
  EXPECT_THAT(poll(Effort::kEveryWait), IsEmpty());
}

TEST_F(WaitGraph, ACycleThatClosedUnseenIsFoundWhenItsWaitsAreRevived) {
  ThreadSlot& first = made_.start();
  ThreadSlot& second = made_.start();
  block(first, second);
  block(second, made_.start());
  poll();
  ASSERT_THAT(poll(), IsEmpty());
  mutexes_.back().__data.__owner = static_cast<int>(first.tid);
  EXPECT_THAT(poll(Effort::kUsual, os::kSecond), UnorderedElementsAre(&first, &second));
}

TEST(SearchBudget, BoundsTheCostInTheLongRunAndNeverStopsTheSearchForGood) {
  for (const uint32_t budget_ppm : {0U, 10'000U}) {
    constexpr uint64_t kCostOfPoll = 5 * os::kMillisecond;
    constexpr uint64_t kHour = 3600 * os::kSecond;
    SearchBudget budget(budget_ppm);
    uint64_t spent = 0;
    for (uint64_t time = 0; time < kHour; time += 100 * os::kMillisecond) {
      budget.refill(1 + time, time);
      if (budget.is_empty()) continue;
      budget.consume(kCostOfPoll);
      spent += kCostOfPoll;
    }
    const uint64_t refilled = kHour / 1'000'000 * (SearchBudget::kLeastRatePpm + budget_ppm / 4);
    EXPECT_GE(spent, refilled);
    EXPECT_LE(spent, refilled + SearchBudget::kInitialBurst + kCostOfPoll);
  }
}

}  // namespace
}  // namespace ptmon::collector::cycles
