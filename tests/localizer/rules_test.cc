// The rules of evidence by themselves, on findings that no method has made.

#include "localizer/evidence/rules.h"

#include <gmock/gmock.h>

#include "tests/support/property.h"

namespace ptmon::localizer {
namespace {

using ::testing::Contains;
using ::testing::ElementsAre;
using ::testing::IsEmpty;
using Locks = std::vector<HeldLock>;

constexpr ThreadId kFailing = 2;
constexpr ThreadId kOther = 3;
constexpr uint64_t kMutex = 0x1000;

class RulesOfEvidence : public ::testing::Test {
 protected:
  RulesOfEvidence() {
    run_.threads = {{.number = kFailing, .name = {}, .stack = {}},
                    {.number = kOther, .name = {}, .stack = {}}};
    run_.failure.emplace().thread = kFailing;
  }

  static Access write(uint64_t time, Locks locks = {}) {
    Access access{.op = Op::kWrite, .thread = kOther, .location = LocationId{1}};
    access.interval = {time, time + 1};
    access.locks = std::move(locks);
    access.is_routine = true;
    return access;
  }

  static Access failing_read(uint64_t time, Locks locks = {}) {
    Access access = write(time, std::move(locks));
    access.op = Op::kRead;
    access.thread = kFailing;
    access.distance = 0;
    return access;
  }

  static Locks section(uint32_t number, bool is_shared = false) {
    return {{.address = kMutex, .section = number, .is_shared = is_shared}};
  }

  [[nodiscard]] std::vector<Shortfall> check(std::vector<Access> accesses) const {
    Finding finding;
    finding.accesses = std::move(accesses);
    return Rules(run_).check(finding);
  }

  AnalyzedRun run_;
};

TEST_F(RulesOfEvidence, AnUnlockedWriteBeforeTheFailingReadMeetsThem) {
  EXPECT_THAT(check({write(10), failing_read(20, section(1))}), IsEmpty());
}

TEST_F(RulesOfEvidence, ARaceThatDoesNotFeedTheFailureExplainsNothing) {
  Access read = failing_read(20);
  read.distance.reset();
  EXPECT_THAT(check({write(10), read}), ElementsAre(Shortfall::kNoExplanation));
}

TEST_F(RulesOfEvidence, TwoCriticalSectionsInARowAreNoRace) {
  EXPECT_THAT(check({write(10, section(1)), failing_read(20, section(2))}),
              ElementsAre(Shortfall::kSynchronized));
}

TEST_F(RulesOfEvidence, TwoReadLocksKeepNothingApart) {
  EXPECT_THAT(check({write(10, section(1, true)), failing_read(20, section(2, true))}), IsEmpty());
}

TEST_F(RulesOfEvidence, AtomicsThatCommuteAreNoRace) {
  std::vector accesses{write(10), failing_read(20)};
  for (Access& access : accesses) access.is_atomic = true;
  EXPECT_THAT(check(accesses), ElementsAre(Shortfall::kSynchronized));
}

TEST_F(RulesOfEvidence, ACheckAndItsUseInTwoSectionsAreARace) {
  EXPECT_THAT(
      check({failing_read(10, section(1)), write(20, section(1)), failing_read(30, section(2))}),
      IsEmpty());
}

TEST_F(RulesOfEvidence, NothingGetsIntoAnotherThreadsSection) {
  EXPECT_THAT(
      check({failing_read(10, section(1)), write(20, section(7)), failing_read(30, section(1))}),
      ElementsAre(Shortfall::kImpossibleOrder));
}

TEST_F(RulesOfEvidence, AWriteThatMerelyMayHaveRunIsNotEnough) {
  Access guess = write(10);
  guess.basis = Basis::kPossible;
  EXPECT_THAT(check({guess, failing_read(20)}), ElementsAre(Shortfall::kNoSignOfRunning));
}

TEST_F(RulesOfEvidence, AnEndedThreadHasNoWriteAheadOfIt) {
  Access late = write(30);
  late.executed = false;
  EXPECT_THAT(check({failing_read(20), late}), IsEmpty());
  run_.threads[1].ended = true;
  EXPECT_THAT(check({failing_read(20), late}), ElementsAre(Shortfall::kImpossibleOrder));
}

TEST_F(RulesOfEvidence, TwoObjectsOfOneTypeAreNotTheSameAddress) {
  std::vector accesses{write(10), failing_read(20)};
  accesses[0].address = 0x5000;
  accesses[1].address = 0x6000;
  EXPECT_THAT(check(accesses), Contains(Shortfall::kPerhapsOtherObject));
}

TEST_F(RulesOfEvidence, AnOrderIsImpossibleExactlyIfTheTimesContradictIt) {
  testing::expect_property([&] {
    const uint64_t written = 10 * *rc::gen::inRange<uint64_t>(1, 20);
    const uint64_t read = 10 * *rc::gen::inRange<uint64_t>(1, 20) + 5;
    const bool is_dropped =
        check({write(written), failing_read(read)}) == std::vector{Shortfall::kImpossibleOrder};
    RC_ASSERT(is_dropped == (read < written));
  });
}

TEST_F(RulesOfEvidence, OnlyAnExclusiveCommonLockMakesAPairSynchronized) {
  testing::expect_property([&] {
    const auto some_locks = [] {
      Locks locks;
      for (const uint64_t address : {kMutex, 2 * kMutex}) {
        if (*rc::gen::arbitrary<bool>())
          locks.push_back({.address = address, .is_shared = *rc::gen::arbitrary<bool>()});
      }
      return locks;
    };
    const Locks first = some_locks();
    const Locks second = some_locks();
    bool is_kept_apart = false;
    for (const HeldLock& a : first) {
      for (const HeldLock& b : second)
        is_kept_apart |= a.address == b.address && (!a.is_shared || !b.is_shared);
    }
    RC_ASSERT(check({write(10, first), failing_read(20, second)}).empty() != is_kept_apart);
  });
}

}  // namespace
}  // namespace ptmon::localizer
