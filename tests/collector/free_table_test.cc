#include "collector/state/free_table.h"

#include <gmock/gmock.h>

#include <memory>

#include "common/os/syscall.h"
#include "tests/support/property.h"

namespace ptmon::collector {
namespace {

using ::testing::AllOf;
using ::testing::Contains;
using ::testing::ElementsAre;
using ::testing::Field;
using ::testing::FieldsAre;
using ::testing::IsEmpty;

constexpr uint64_t kUnit = FreeTable::kTimeUnit;
constexpr uint64_t kBlock = 0x7f12'3456'7890;
constexpr uint64_t kSite = 0x5555'1234'5678;

auto is_free(uint64_t block, uint64_t site) {
  return AllOf(Field(&format::PastFree::block, block), Field(&format::PastFree::site, site));
}

class Frees : public ::testing::Test {
 protected:
  Frees() { ring_.reset(storage_); }

  void timestamp(uint64_t time) {
    ring_.append_timestamped({0, 0, 0, time});
    table_->note_timestamp(time);
  }

  [[nodiscard]] std::unique_ptr<FreeTable::Copy> copy() const {
    auto taken = std::make_unique<FreeTable::Copy>();
    taken->take(*table_);
    return taken;
  }

  [[nodiscard]] std::vector<format::PastFree> listed(const FreeTable::Copy& taken) const {
    std::array<format::PastFree, FreeTable::kCapacity> buffer{};
    const auto frees = taken.list(ring_, buffer);
    return {frees.begin(), frees.end()};
  }
  [[nodiscard]] std::vector<format::PastFree> listed() const { return listed(*copy()); }

  std::unique_ptr<FreeTable> table_ = std::make_unique<FreeTable>();
  std::vector<format::SyncEvent> storage_{SyncRing::kCapacity + 1};
  SyncRing ring_;
};

TEST_F(Frees, AHotSiteThatReusesTheBlockHidesNothing) {
  timestamp(10 * kUnit);
  table_->add(kBlock, kSite);
  for (uint64_t i = 0; i < 100'000; ++i) table_->add(kBlock + i % 8 * 32, kSite + 100);
  EXPECT_EQ(listed().size(), 9U);
  EXPECT_THAT(listed(), Contains(is_free(kBlock, kSite)));
}

TEST_F(Frees, AreBoundedByLaterEntriesOrByTheRingOrByTheirOwnTimestamp) {
  timestamp(10 * kUnit + 1);
  table_->add(kBlock, kSite);
  timestamp(20 * kUnit + 1);
  table_->add_timestamped(kBlock + 16, kSite);
  timestamp(30 * kUnit + 1);
  table_->add(kBlock + 32, kSite);
  ring_.reset(storage_);
  timestamp(40 * kUnit + 1);
  EXPECT_THAT(listed(), ElementsAre(FieldsAre(kBlock + 32, kSite, 30 * kUnit, 40 * kUnit + 1),
                                    FieldsAre(kBlock + 16, kSite, 20 * kUnit, 21 * kUnit),
                                    FieldsAre(kBlock, kSite, 10 * kUnit, 21 * kUnit)));
}

TEST_F(Frees, TheBoundsAlwaysHoldTheTrueTime) {
  testing::expect_property([&] {
    table_->reset();
    ring_.reset(storage_);
    std::map<uint64_t, uint64_t> freed_at;
    // All these times lie in the past, since a machine takes longer than that to start.
    uint64_t time = 1;
    timestamp(time);
    for (int steps = *rc::gen::inRange(0, 300); steps > 0; --steps) {
      time += *rc::gen::inRange<uint64_t>(0, 3 * kUnit);
      const uint64_t block = kBlock + 16 * *rc::gen::inRange<uint64_t>(0, 100);
      const int step = *rc::gen::element(0, 1, 2);
      if (step != 0) timestamp(time);
      if (step == 0) table_->add(block, kSite);
      if (step == 1) table_->add_timestamped(block, kSite);
      if (step != 2) freed_at[block] = time;
    }
    for (const format::PastFree& free : listed()) {
      RC_ASSERT(free.not_before <= freed_at.at(free.block));
      RC_ASSERT(free.not_after >= freed_at.at(free.block));
    }
  });
}

TEST_F(Frees, AnOldOneIsDroppedBeforeItsTimeCouldBeMisread) {
  constexpr uint64_t kMinute = 60 * os::kSecond;
  timestamp(kUnit);
  table_->add_timestamped(kBlock, kSite);
  for (uint64_t minutes = 1; minutes < 200; ++minutes) {
    timestamp(minutes * kMinute);
    ASSERT_TRUE(minutes > 18 || listed().size() == 1);
    for (const format::PastFree& free : listed()) ASSERT_EQ(free.not_before, kUnit);
  }
  EXPECT_THAT(listed(), IsEmpty());
}

TEST_F(Frees, AnotherThreadStartsWithNone) {
  timestamp(kUnit);
  table_->add(kBlock, kSite);
  table_->reset();
  EXPECT_THAT(listed(), IsEmpty());
}

TEST_F(Frees, ALaterCopyCanLeaveOutWhatAnEarlierOneHas) {
  timestamp(kUnit);
  table_->add(kBlock, kSite);
  const auto earlier = copy();
  table_->add(kBlock + 16, kSite);
  const auto later = copy();
  later->subtract(*earlier);
  EXPECT_THAT(listed(*later), ElementsAre(is_free(kBlock + 16, kSite)));
}

}  // namespace
}  // namespace ptmon::collector
