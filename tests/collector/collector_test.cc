// The library's decisions on plain data, without a host.

#include <gmock/gmock.h>

#include "collector/hardware/tracer.h"
#include "collector/hooks/plain_mutex.h"
#include "collector/host/options.h"
#include "collector/state/sync_ring.h"
#include "collector/watch/candidates.h"
#include "collector/watch/governor.h"
#include "common/os/syscall.h"
#include "tests/support/property.h"

namespace ptmon::collector {
namespace {

using ::testing::HasSubstr;

Options options_from(const std::string& entry) {
  const std::array<const char*, 3> environment{"HOME=/root", entry.c_str(), nullptr};
  Options options;
  parse_options(environment.data(), options);
  return options;
}

TEST(PlainMutex, IsTakenOnlyIfItIsFreeAndOfTheDefaultKind) {
  pthread_mutex_t recursive = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
  EXPECT_FALSE(take_if_plain(recursive, os::thread_id()));
  pthread_mutex_t plain = PTHREAD_MUTEX_INITIALIZER;
  ASSERT_TRUE(take_if_plain(plain, os::thread_id()));
  EXPECT_FALSE(take_if_plain(plain, os::thread_id()));
  EXPECT_EQ(pthread_mutex_trylock(&plain), EBUSY);
  EXPECT_EQ(pthread_mutex_destroy(&plain), EBUSY);
  EXPECT_EQ(pthread_mutex_unlock(&plain), 0);
  EXPECT_EQ(pthread_mutex_destroy(&plain), 0);
}

TEST(PlainMutex, IsLeftToALibcThatWritesOtherFields) {
  EXPECT_TRUE(takes_as(pthread_mutex_lock, pthread_mutex_unlock, os::thread_id()));
  const auto lock_and_mark = [](pthread_mutex_t* mutex) {
    mutex->__data.__elision = 1;
    return pthread_mutex_lock(mutex);
  };
  EXPECT_FALSE(takes_as(lock_and_mark, pthread_mutex_unlock, os::thread_id()));
}

TEST(Options, BudgetsAreReadAsPeopleTypeThem) {
  for (const auto& [text, ppm] : std::map<std::string, uint32_t>{{"2", 20'000},
                                                                 {"0.5", 5'000},
                                                                 {".25", 2'500},
                                                                 {" 3% ", 30'000},
                                                                 {"1\r", 10'000},
                                                                 {"0", 0},
                                                                 {"100", 1'000'000}}) {
    const Options options = options_from("PTMON_BUDGET=" + text);
    EXPECT_EQ(options.budget_ppm, ppm) << text;
    EXPECT_EQ(options.complaints.view(), "");
  }
}

TEST(Options, ABadValueKeepsTheDefaultAndIsNamed) {
  for (const std::string entry :
       {"PTMON_BUDGET=-1", "PTMON_BUDGET=0,5", "PTMON_BUDGET=101", "PTMON_BUDGET=.",
        "PTMON_SOURCES=sink", "PTMON_PT_RING_KB=8", "PTMON_PT_RING_KB=1M"}) {
    const Options options = options_from(entry);
    EXPECT_EQ(options.budget_ppm, 10'000U);
    EXPECT_EQ(options.sources, Options::kAllSources);
    EXPECT_THAT(std::string(options.complaints.view()), HasSubstr(entry));
  }
}

TEST(Options, SourcesAreAList) {
  EXPECT_EQ(options_from("PTMON_SOURCES=Sync, watch").sources, format::kSync | format::kWatch);
  EXPECT_EQ(options_from("PTMON_SOURCES=auto").sources, Options::kAllSources);
}

TEST(Options, AnyBudgetIsInRangeOrIsRefused) {
  testing::expect_property([] {
    const auto text =
        *rc::gen::container<std::string>(rc::gen::element('0', '1', '9', '.', '%', ' ', 'e'));
    RC_ASSERT(options_from("PTMON_BUDGET=" + text).budget_ppm <= 1'000'000U);
  });
}

class Ring : public ::testing::Test {
 protected:
  static constexpr size_t kFirst = 8;

  // Returns how many got a timestamp.
  size_t append(uint64_t count, uint64_t interval) {
    size_t timestamped = 0;
    for (; count > 0; --count) {
      time_ += interval;
      if (ring_.try_append(ring_.count(), 0, 0)) continue;
      ring_.append_timestamped({ring_.count(), 0, 0, time_});
      ++timestamped;
    }
    return timestamped;
  }

  void SetUp() override { ring_.reset(storage_); }

  std::vector<format::SyncEvent> storage_{SyncRing::kCapacity + kFirst};
  SyncRing ring_;
  uint64_t time_ = os::kSecond;
};

TEST_F(Ring, KeepsTheFirstAndTheLatestAndCountsTheRest) {
  testing::expect_property([&] {
    ring_.reset(storage_);
    const auto count = *rc::gen::inRange<uint64_t>(0, 4 * SyncRing::kCapacity);
    append(count, *rc::gen::element<uint64_t>(10, os::kMillisecond));
    const auto first = ring_.first_events();
    std::vector<format::SyncEvent> buffer(SyncRing::kCapacity);
    const SyncRing::Copy latest = ring_.copy_latest(buffer, first.size());
    RC_ASSERT(first.size() == std::min(count, kFirst));
    RC_ASSERT(latest.first_sequence + latest.events.size() == count);
    // The oldest one is left out as well, since the thread may be writing over it.
    RC_ASSERT(first.size() + latest.events.size() + ring_.overwritten() + 1 >= count);
    for (size_t i = 0; i < first.size(); ++i) RC_ASSERT(first[i].object == i);
    for (size_t i = 0; i < latest.events.size(); ++i)
      RC_ASSERT(latest.events[i].object == latest.first_sequence + i);
  });
}

TEST_F(Ring, TimestampsEveryCallOfASlowThreadAndFewAtAHighRate) {
  EXPECT_EQ(append(2000, os::kMillisecond), 2000U);
  EXPECT_LT(append(1'000'000, 10), 3000U);
  ring_.timestamp_next();
  EXPECT_EQ(append(100, 100 * os::kMillisecond), 100U);
}

TEST_F(Ring, TimestampsAThreadThatStaysBusyLessOften) {
  EXPECT_EQ(append(5000, 100 * os::kMicrosecond), 5000U);
  append(20'000, 100 * os::kMicrosecond);
  EXPECT_NEAR(static_cast<double>(append(100'000, 100 * os::kMicrosecond)), 20'000, 3000);
  append(1, 10 * os::kSecond);
  ring_.timestamp_next();
  EXPECT_EQ(append(5000, 100 * os::kMicrosecond), 5000U);
}

// Spends all that it can, as a hot location would, for ten seconds of a busy host.
uint64_t cost_of_greedy_use(uint32_t budget_ppm, size_t locations, uint64_t calls_per_tick = 0) {
  Governor governor(budget_ppm, 2 * budget_ppm, locations, {});
  governor.start(10'000);
  Usage usage;
  for (int tick = 0; tick < 200; ++tick) {
    usage.host_cpu = usage.wall_time += 50 * os::kMillisecond;
    usage.sync_events += calls_per_tick;
    governor.update(usage, {});
    std::vector<TokenBucket*> buckets{&governor.rotation(), &governor.plan_upkeep()};
    for (size_t i = 0; i < locations; ++i) buckets.push_back(&governor.location(i));
    for (TokenBucket* bucket : buckets) {
      while (bucket->tokens() > 0) bucket->consume(40UL * governor.hit_cost());
    }
  }
  return governor.total_cost();
}

TEST(Governor, HotLocationsStayWithinTheBudget) {
  testing::expect_property([] {
    const auto ppm = *rc::gen::inRange<uint32_t>(5'000, 100'000);
    const auto locations = *rc::gen::inRange<size_t>(0, 5);
    const uint64_t cost = cost_of_greedy_use(ppm, locations);
    // A plan has twice the budget besides, and its watchpoints get half of that.
    const uint64_t allowed = 10 * os::kSecond / 1'000'000 * ppm * (locations > 0 ? 2 : 1);
    RC_ASSERT(cost <= allowed);
    RC_ASSERT(cost >= allowed / 4);
  });
}

TEST(Governor, TheRingsArePaidForFirst) {
  EXPECT_LE(cost_of_greedy_use(10'000, 0, 200'000), 100 * os::kMillisecond);
}

TEST(Governor, AHotLocationDoesNotStarveAQuietOne) {
  Governor governor(10'000, 20'000, 2, {});
  governor.start(10'000);
  governor.location(0).consume(os::kSecond);
  EXPECT_EQ(governor.location(1).tokens(), governor.initial_burst());
}

TEST(Governor, OnlySwitchesSinceItsStartAreCharged) {
  Governor governor(10'000, 20'000, 1, {.context_switches = 1'000'000});
  governor.start(8'000);
  governor.update({.wall_time = os::kMillisecond, .context_switches = 1'000'100},
                  {.planned_watchpoints = 1});
  EXPECT_EQ(governor.plan_upkeep().spent(), 100 * 1000U);
}

TEST(Governor, AnIdleHourDoesNotPayForABurst) {
  Governor governor(10'000, 20'000, 0, {});
  governor.update({.wall_time = 3600 * os::kSecond}, {});
  EXPECT_LE(governor.rotation().tokens(), static_cast<int64_t>(10 * os::kMillisecond));
}

TEST(Governor, SettlesOnAPeriodThatSpendsItsShareOfTheBudget) {
  testing::expect_property([] {
    const uint64_t events_per_tick = uint64_t{1} << *rc::gen::inRange(10, 28);
    uint64_t period = uint64_t{1} << *rc::gen::inRange(4, 28);
    Governor governor(10'000, 20'000, 0, {});
    Usage usage;
    uint64_t counted = 0;
    for (int tick = 0; tick < 2'000; ++tick) {
      usage.host_cpu = usage.wall_time += 50 * os::kMillisecond;
      governor.update(usage, {.has_pmu = true});
      if (governor.sampling().tokens() <= 0) continue;
      const uint64_t samples =
          std::min<uint64_t>((counted += events_per_tick) / period, os::SampleTap::kAllowance);
      counted %= period;
      governor.sampling().consume(samples * governor.hit_cost());
      period = governor.sampling_period(period, samples, 1);
    }
    const uint64_t share = usage.host_cpu / 100 * 25 / 100 / 4;
    RC_ASSERT(governor.sampling().spent() <= share + os::kMillisecond);
    RC_ASSERT(governor.sampling().spent() >= share * 9 / 10);
  });
}

TEST(Governor, ADebtThatSamplesDidNotCauseLeavesTheirPeriod) {
  Governor governor(10'000, 20'000, 0, {});
  governor.sampling().consume(uint64_t{4} * governor.hit_cost());
  EXPECT_GT(governor.sampling_period(1024, 4, 1), 1024U);
  governor.sampling().consume(os::kMillisecond);
  EXPECT_EQ(governor.sampling_period(1024, 4, 1), 1024U);
}

TEST(Governor, WhatTracingDoesNotNeedGoesToTheWatchpoints) {
  Governor with_pt(10'000, 20'000, 0, {});
  Governor without(10'000, 20'000, 0, {});
  Usage usage;
  for (int tick = 0; tick < 2'000; ++tick) {
    usage.host_cpu = usage.wall_time += 50 * os::kMillisecond;
    with_pt.update(usage, {.has_pt = true});
    without.update(usage, {});
    for (Governor* governor : {&with_pt, &without})
      governor->rotation().consume(static_cast<uint64_t>(governor->rotation().tokens()));
  }
  EXPECT_GT(with_pt.rotation().spent(), without.rotation().spent() / 100 * 95);
}

TEST(RingShares, EveryThreadFitsUnlessEvenTheSmallestRingsDoNot) {
  testing::expect_property([] {
    const auto allowed = *rc::gen::inRange<uint64_t>(0, 32 << 20);
    const auto thread_count = *rc::gen::inRange<uint64_t>(1, 300);
    const uint64_t ring = RingShares(allowed, 256 << 10).ring_for(thread_count);
    RC_ASSERT(std::has_single_bit(ring) && ring <= 256U << 10);
    RC_ASSERT(ring == RingShares::kSmallestRing ||
              (thread_count + 1) * (ring + os::AuxRing::kHeaderBytes) <= allowed);
    RC_ASSERT(ring == 256U << 10 ||
              (thread_count + 1) * (2 * ring + os::AuxRing::kHeaderBytes) > allowed);
  });
}

TEST(RingShares, LeavesMostOfTheLimitToTheHostUnlessTracingIsAskedFor) {
  const hardware::LockedMemoryLimits limits{.for_rings = 32 << 20, .resource_limit = 8 << 20};
  EXPECT_EQ(RingShares::allowance(limits, false), 1U << 20);
  EXPECT_EQ(RingShares::allowance(limits, true), 20U << 20);
}

TEST(Candidates, ALineSampledInTwoThreadsIsTriedFirst) {
  Candidates candidates;
  candidates.offer_sample(0x1000, 8, 1, false);
  candidates.offer_sample(0x2000, 8, 1, false);
  candidates.offer_sample(0x2006, 4, 2, false);
  const auto best = candidates.pick({});
  ASSERT_TRUE(best);
  EXPECT_EQ(best->address, 0x2004U);
  EXPECT_EQ(best->length, 4);
}

TEST(Candidates, ABurstByOneThreadRulesOutOnlyAGuess) {
  for (const auto hint : {Candidates::kUnderSharedLock, Candidates::kNearSharedLock}) {
    Candidates candidates;
    candidates.offer(0x1000, 8, hint);
    EXPECT_FALSE(candidates.pick({}).value().is_shared);
    candidates.mark_hot(0x1000);
    candidates.offer(0x2000, 8, Candidates::kNearSharedLock);
    const Candidates::Location next = candidates.pick({}).value();
    EXPECT_EQ(next.address, hint == Candidates::kUnderSharedLock ? 0x1000U : 0x2000U);
    EXPECT_EQ(next.is_shared, hint == Candidates::kUnderSharedLock);
  }
}

TEST(Candidates, EvenASharedAddressMakesRoomForOthers) {
  Candidates candidates;
  candidates.offer(0x1000, 8, Candidates::kProvedShared);
  candidates.offer(0x2000, 8, Candidates::kNearSharedLock);
  std::map<uintptr_t, int> picks;
  for (int i = 0; i < 20; ++i)
    ++picks[candidates.pick({}).value_or(Candidates::Location{}).address];
  EXPECT_GT(picks[0x1000], picks[0x2000]);
  EXPECT_GT(picks[0x2000], 0);
  const std::array<uintptr_t, 2> busy{0x1000, 0x2000};
  EXPECT_FALSE(candidates.pick(busy));
}

}  // namespace
}  // namespace ptmon::collector
