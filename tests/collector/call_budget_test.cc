#include "collector/dump/call_budget.h"

#include <gmock/gmock.h>

#include "decoder/dump/call_log.h"
#include "tests/support/made_up_threads.h"

namespace ptmon::collector::calls {
namespace {

constexpr uint64_t kNow = 1000 * os::kSecond;
constexpr uint64_t kEventsInRing = 1000;

class CallsInADump : public ::testing::Test {
 protected:
  // The times of its events are so far apart, and end at `last`.
  void add_thread(uint64_t last, uint64_t interval) {
    slots_.push_back(&made_.start());
    for (uint64_t left = kEventsInRing; left-- > 0;)
      slots_.back()->ring.append({0, 0, 0, last - left * interval});
  }

  // How many events each thread keeps.
  std::vector<uint64_t> kept() {
    budget_.start(made_.table(), kNow);
    std::vector<uint64_t> counts;
    uint64_t total = 0;
    for (const ThreadSlot* slot : slots_) {
      const CallBudget::Cut cut = budget_.cut_for(slot->ring);
      total += counts.emplace_back(kEventsInRing - (cut.end - cut.begin));
    }
    EXPECT_LE(total, CallBudget::kMostEvents);
    EXPECT_GT(total, CallBudget::kMostEvents * 3 / 4);
    return counts;
  }

  testing::MadeUpThreads made_;
  std::vector<ThreadSlot*> slots_;
  CallBudget budget_;
};

TEST_F(CallsInADump, AreWholeWhileTheyFit) {
  for (int thread = 0; thread < 500; ++thread) add_thread(kNow, 1000);
  EXPECT_THAT(kept(), ::testing::Each(kEventsInRing));
  EXPECT_FALSE(budget_.is_exceeded());
}

TEST_F(CallsInADump, AreThoseOfTheLastActiveThreadsEvenAfterALongSilence) {
  for (uint64_t thread = 0; thread < 1500; ++thread)
    add_thread(kNow / 2 + thread * 10 * os::kMillisecond, 1000);
  const std::vector<uint64_t> counts = kept();
  EXPECT_TRUE(std::ranges::is_sorted(counts));
  EXPECT_GT(counts.front(), 100U);
  EXPECT_EQ(counts[counts.size() - 200], kEventsInRing);
}

TEST_F(CallsInADump, CoverTheSameTimeForAllThreadsThatAreActive) {
  for (int thread = 0; thread < 1500; ++thread) add_thread(kNow, os::kMillisecond);
  add_thread(kNow, 1000);
  const std::vector<uint64_t> counts = kept();
  EXPECT_EQ(counts.front(), counts[1499]);
  EXPECT_EQ(counts.back(), kEventsInRing) << "a busy thread's ring is all recent";
}

TEST(CallLog, AGapBeforeCallsWithoutStampsEndsWhenTheHelperSawThem) {
  testing::MadeUpThreads made;
  SyncRing& ring = made.start().ring;
  ring.append({});
  EXPECT_EQ(ring.observed_by(1), 0U);
  ring.observe();
  const uint64_t observed = ring.observed_by(1);
  ring.observe();
  EXPECT_EQ(ring.observed_by(1), observed);
  EXPECT_EQ(ring.observed_by(2), 0U);

  decoder::Dump dump;
  dump.cost.sources = format::kSync;
  dump.process.dumped_at = observed + 5;
  const format::SyncEvent event{8, 8, format::SyncEvent::pack(format::SyncOp::kFree, 0), 0};
  dump.threads[1].runs = {{.first_sequence = 1, .events = {event}}};
  EXPECT_EQ(decoder::CallLog(dump).whole_since(), observed + 5);
  dump.threads[1].runs[0].gap_ended_by = observed;
  EXPECT_EQ(decoder::CallLog(dump).whole_since(), observed);
}

}  // namespace
}  // namespace ptmon::collector::calls
