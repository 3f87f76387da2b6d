// What a passing run suggests, and what it rules out.

#include "lab/predict/predict.h"

#include <gmock/gmock.h>

#include "lab/predict/invariant_sites.h"
#include "lab/predict/lock_cycles.h"
#include "tests/lab/run_script.h"
#include "tests/support/property.h"

namespace ptmon::testing {
namespace {

using lab::Action;
using lab::FailureSite;

class Predict : public ::testing::Test, protected RunScript {
 protected:
  lab::ReadFacts& facts(uint32_t read) { return facts_[(*this)[read].site]; }

  // The prediction that puts `then` straight after `first`.
  std::optional<lab::Prediction> prediction(uint32_t first, uint32_t then) {
    const lab::Trace made = trace();
    for (const lab::Prediction& found : lab::predict(made, facts_of_, from_production_)) {
      if (found.sites == std::vector{made[first].site, made[then].site}) return found;
    }
    return {};
  }

  lab::Suspicion suspicion(uint32_t first, uint32_t then) {
    const auto found = prediction(first, then);
    return found ? found->suspicion : lab::Suspicion{"none"};
  }
  std::string_view check(uint32_t first, uint32_t then) { return suspicion(first, then).check; }

  std::vector<std::vector<lab::Hold>> forcings(uint32_t first, uint32_t then) {
    return prediction(first, then).value_or(lab::Prediction{}).forcings;
  }

  bool can_supply(uint32_t write, uint32_t read) {
    const lab::Trace made = trace();
    const lab::Ordering ordering(made, facts_of_);
    const std::vector<uint32_t> uses = made.variables().uses_that_overlap(read);
    return lab::Checks(made, ordering, facts_of_).can_supply({write, read, uses});
  }

  void nest(uint32_t thread, const std::vector<uint64_t>& locks, Action action = Action::kLock) {
    for (const uint64_t address : locks) act(thread, action, address);
    for (const uint64_t address : locks) unlock(thread, address);
  }

  std::vector<lab::LockCycle> cycles() {
    const lab::Trace made = trace();
    return lab::find_lock_cycles(made, lab::Ordering(made, {}));
  }

  lab::ProductionPairs from_production_;

 private:
  std::map<lab::SiteKey, lab::ReadFacts> facts_;
  lab::FactsOf facts_of_ = [this](lab::SiteKey site) { return facts_[site]; };
};

TEST_F(Predict, AValueOutsideAReadsInvariantIsSuspect) {
  const uint32_t use = read(2, kX, 3);
  const uint32_t change = write(1, kX, 9);
  facts(use).usual = {.low = 0, .high = 9};
  EXPECT_EQ(check(change, use), "reversal");
  facts(use).usual = {.low = 0, .high = 8};
  EXPECT_EQ(check(change, use), "invariant");
}

TEST_F(Predict, PassingRunsGiveAReadItsInvariantOnceTheyAreEnough) {
  const lab::SiteKey site = (*this)[read(2, kX, 3)].site;
  const auto admits_four = [&](size_t runs) {
    lab::ReadFacts known;
    lab::InvariantSites(std::vector(runs, trace().run())).add_to(site, known);
    return known.usual.contains(4);
  };
  EXPECT_TRUE(admits_four(6));
  EXPECT_FALSE(admits_four(7));
}

TEST_F(Predict, AReadOfAVariableThatAFunctionRelatesToAnotherIsSuspect) {
  const uint32_t use = read(2, kX, 3);
  const uint32_t change = write(1, kX, 9);
  lab::Run run = trace().run();
  const auto global = [](uint64_t address, const char* name) {
    return FunctionVariable{{address, format::Storage::kStatic}, name, name};
  };
  run.calls.functions = {{0, "f", {global(kX, "x"), global(kY, "y")}}};
  for (int64_t value = 0; value < 8; ++value)
    run.calls.calls.push_back({{.thread = 2, .known_at_entry = 3}, {value, value, 0, 0}});
  lab::InvariantSites({run}).add_to((*this)[use].site, facts(use));
  EXPECT_EQ(check(change, use), "invariant");
}

TEST_F(Predict, ANullThatIsStoredLaterCouldBeDereferenced) {
  const uint32_t use = read(2, kX, kBlock);
  const uint32_t clear = write(1, kX, 0);
  EXPECT_EQ(check(clear, use), "reversal");
  facts(use).is_dereferenced = true;
  EXPECT_EQ(check(clear, use), "null-dereference");
}

TEST_F(Predict, NothingCrossesAJoin) {
  const uint32_t use = read(2, kX, kBlock);
  facts(use).is_dereferenced = true;
  act(1, Action::kJoin, 2);
  EXPECT_EQ(check(write(1, kX, 0), use), "none");
}

TEST_F(Predict, AReadCouldComeBeforeTheFirstWrite) {
  act(1, Action::kAllocate, kBlock, 16);
  act(1, Action::kCreate, 2);
  const uint32_t initialize = write(1, kBlock, 5);
  act(1, Action::kCreate, 3);
  EXPECT_EQ(check(read(2, kBlock, 5), initialize), "uninitialized-read");
  EXPECT_EQ(check(read(3, kBlock, 5), initialize), "none");
}

TEST_F(Predict, AGlobalThatStartsAsZeroIsInitializedUnlessItIsAPointer) {
  const uint32_t set = write(1, kX, kBlock);
  const uint32_t use = read(2, kX, kBlock);
  EXPECT_EQ(check(use, set), "reversal");
  facts(use).is_dereferenced = true;
  EXPECT_EQ(check(use, set), "uninitialized-read");
}

TEST_F(Predict, AFreeOrADestructionCouldComeBeforeAUse) {
  act(1, Action::kAllocate, kBlock, 64);
  const uint32_t locking = lock(2, kLockA);
  const uint32_t use = read(2, kBlock + 40, 1);
  unlock(2, kLockA);
  EXPECT_EQ(check(act(1, Action::kFree, kBlock), use), "dangling-pointer");
  EXPECT_EQ(check(act(1, Action::kDestroy, kLockA), locking), "dangling-pointer");
}

TEST_F(Predict, TheFirstUseOfABlockIsTheLikeliestToDangle) {
  act(1, Action::kAllocate, kBlock, 64);
  const uint32_t first = read(2, kBlock + 40, 1);
  const uint32_t second = read(2, kBlock, 1);
  const uint32_t freeing = act(1, Action::kFree, kBlock);
  EXPECT_LT(suspicion(freeing, first).rank, suspicion(freeing, second).rank);
}

TEST_F(Predict, AnIndexCouldOverflowUnlessALockCoversIt) {
  lock(1, kLockA);
  const uint32_t index = read(1, kX, 3);
  facts(index).is_index = true;
  unlock(1, kLockA);
  EXPECT_EQ(check(write(2, kX, 4), index), "overflow");
  lock(3, kLockA);
  EXPECT_EQ(check(write(3, kX, 5), index), "reversal");
}

TEST_F(Predict, ACriticalReadRanksByItsFailureSiteAndItsDistance) {
  const uint32_t critical = read(1, kX, 1);
  const uint32_t other_value = write(2, kX, 2);
  const auto rank_for = [&](FailureSite site, unsigned distance) {
    facts(critical) = {.failure_site = site, .distance = distance};
    EXPECT_EQ(check(other_value, critical), "critical-read");
    return suspicion(other_value, critical).rank;
  };
  EXPECT_LT(rank_for(FailureSite::kAssertion, 0), rank_for(FailureSite::kAssertion, 4));
  EXPECT_LT(rank_for(FailureSite::kAssertion, 0), rank_for(FailureSite::kOutput, 0));
}

TEST_F(Predict, AWriteOfTheValueThatWasReadChangesNothing) {
  const uint32_t critical = read(1, kX, 1);
  facts(critical).failure_site = FailureSite::kAssertion;
  EXPECT_EQ(check(write(2, kX, 1), critical), "none");
}

// The four ways in which ConSeq's Algorithm 1 rules a write out.
TEST_F(Predict, AWriteThatMustComeLaterCannotSupplyARead) {
  const uint32_t critical = read(1, kX, 0);
  act(1, Action::kCreate, 2);
  EXPECT_FALSE(can_supply(write(2, kX, 1), critical));
  EXPECT_TRUE(can_supply(write(3, kX, 1), critical));
}

TEST_F(Predict, AWriteThatIsAlwaysOverwrittenCannotSupplyARead) {
  const uint32_t overwritten = write(1, kX, 1);
  const uint32_t last = write(1, kX, 2);
  act(1, Action::kCreate, 2);
  const uint32_t critical = read(2, kX, 2);
  EXPECT_FALSE(can_supply(overwritten, critical));
  EXPECT_TRUE(can_supply(last, critical));
}

TEST_F(Predict, AReadThatFollowsAWriteInItsSectionGetsNoValueFromAnotherSection) {
  lock(1, kLockA);
  write(1, kX, 1);
  const uint32_t critical = read(1, kX, 1);
  unlock(1, kLockA);
  lock(2, kLockA);
  EXPECT_FALSE(can_supply(write(2, kX, 2), critical));
  lock(3, kLockB);
  EXPECT_TRUE(can_supply(write(3, kX, 2), critical));
}

TEST_F(Predict, AWriteThatItsSectionOverwritesSuppliesNoOtherSection) {
  lock(1, kLockA);
  const uint32_t locked = read(1, kX, 1);
  unlock(1, kLockA);
  const uint32_t unlocked = read(3, kX, 1);
  lock(2, kLockA);
  const uint32_t passing_value = write(2, kX, 0);
  write(2, kX, 2);
  EXPECT_FALSE(can_supply(passing_value, locked));
  EXPECT_TRUE(can_supply(passing_value, unlocked));
}

TEST(Unserializable, AreFourOfTheEightInterleavings) {
  std::set<std::string> found;
  for (const std::string name : {"RRR", "RRW", "RWR", "RWW", "WRR", "WRW", "WWR", "WWW"}) {
    const auto action = [&](size_t at) { return name[at] == 'R' ? Action::kRead : Action::kWrite; };
    RunScript script;
    script.act(1, action(0), kX, 8);
    const uint32_t later = script.act(1, action(2), kX, 8);
    const uint32_t remote = script.act(2, action(1), kX, 8);
    const lab::Trace trace = script.trace();
    const lab::FactsOf no_facts;
    if (lab::Checks(trace, lab::Ordering(trace, {}), no_facts).unserializable({remote, later}))
      found.insert(name);
  }
  EXPECT_THAT(found, ::testing::ElementsAre("RWR", "RWW", "WRW", "WWR"));
}

TEST_F(Predict, TwoSectionsCanBeSplitThoughThereIsNoDataRace) {
  lock(1, kLockA);
  read(1, kX, 1);
  const uint32_t same_section = read(1, kX, 1);
  unlock(1, kLockA);
  const uint32_t gate = lock(1, kLockA);
  const uint32_t next_section = write(1, kX, 2);
  unlock(1, kLockA);
  const uint32_t remote_gate = lock(2, kLockA);
  const uint32_t remote = write(2, kX, 3);
  EXPECT_EQ(check(remote, same_section), "reversal");
  ASSERT_EQ(check(remote, next_section), "unserializable");

  const lab::Trace made = trace();
  const std::vector<lab::Hold> holds = forcings(remote, next_section).at(0);
  EXPECT_EQ(holds.at(0).at, made.step(remote_gate));
  EXPECT_EQ(holds.at(1), (lab::Hold{made.step(gate), made.step(remote)}));
}

TEST_F(Predict, TwoVariablesCouldBeSeenHalfChanged) {
  write(1, kX, 1);
  const uint32_t second_half = write(1, kY, 1);
  const uint32_t look = read(2, kY, 1);
  EXPECT_EQ(check(look, second_half), "reversal");
  read(2, kX, 1);
  EXPECT_EQ(check(look, second_half), "multi-variable");
}

TEST_F(Predict, AFindingFromProductionComesBeforeTheGravestCheck) {
  const uint32_t use = read(2, kX, kBlock);
  facts(use).is_dereferenced = true;
  const uint32_t clear = write(1, kX, 0);
  const int usual_rank = suspicion(clear, use).rank;
  from_production_ = {{(*this)[clear].site, (*this)[use].site}};
  EXPECT_EQ(check(clear, use), "production");
  EXPECT_LT(suspicion(clear, use).rank, usual_rank);
}

TEST_F(Predict, ALongLoopGivesFewPredictions) {
  for (const uint32_t thread : {1U, 2U}) {
    for (uint64_t turn = 0; turn < 1000; ++turn) write(thread, kX, turn);
  }
  const auto found = lab::predict(trace(), [](lab::SiteKey) { return lab::ReadFacts{}; }, {});
  EXPECT_THAT(found.size(), ::testing::AllOf(::testing::Gt(0U), ::testing::Le(8U)));
}

TEST_F(Predict, AQuietSiteThatConflictsIsOverlooked) {
  const uint32_t set_up = write(1, kX, 1);
  act(1, Action::kCreate, 2);
  const uint32_t racing = write(1, kX, 2);
  read(2, kX, 2);
  for (const uint32_t event : {set_up, racing}) (*this)[event].flags |= lab::Event::kIsQuiet;
  EXPECT_THAT(lab::find_overlooked_sites(trace()), ::testing::ElementsAre((*this)[racing].site));
}

TEST_F(Predict, ThreeThreadsCloseACycleThatNoTwoCan) {
  nest(1, {kLockA, kLockB});
  nest(2, {kLockB, kLockC});
  EXPECT_TRUE(cycles().empty());
  nest(3, {kLockC, kLockA});
  ASSERT_EQ(cycles().size(), 1U);
  EXPECT_EQ(cycles()[0].size(), 3U);
}

TEST_F(Predict, AGateLockPreventsACycle) {
  nest(1, {kLockC, kLockA, kLockB});
  nest(2, {kLockC, kLockB, kLockA});
  EXPECT_TRUE(cycles().empty());
}

TEST_F(Predict, OneThreadOrAJoinedOneClosesNoCycle) {
  nest(2, {kLockA, kLockB});
  nest(2, {kLockB, kLockA});
  act(1, Action::kJoin, 2);
  nest(1, {kLockB, kLockA});
  EXPECT_TRUE(cycles().empty());
}

TEST_F(Predict, ReadersCloseNoCycle) {
  nest(1, {kLockA, kLockB}, Action::kReadLock);
  nest(2, {kLockB, kLockA}, Action::kReadLock);
  EXPECT_TRUE(cycles().empty());
  nest(3, {kLockB, kLockA});
  EXPECT_EQ(cycles().size(), 1U);
}

TEST(Predictions, HoldStepsOfTheTraceForOtherThreads) {
  expect_property([] {
    RunScript script;
    for (int sections = *rc::gen::inRange(1, 12); sections > 0; --sections) {
      const uint32_t thread = *rc::gen::inRange(1U, 4U);
      const auto locks = *rc::gen::element<std::vector<uint64_t>>(
          std::vector<uint64_t>{}, std::vector{kLockA}, std::vector{kLockA, kLockB},
          std::vector{kLockB, kLockA});
      for (const uint64_t lock : locks) script.lock(thread, lock);
      script.add({.site = *rc::gen::inRange(1U, 5U),
                  .address = *rc::gen::element(kX, kY),
                  .size = 8,
                  .thread = thread,
                  .action = *rc::gen::element(Action::kRead, Action::kWrite, Action::kUpdate)});
      for (const uint64_t lock : locks) script.unlock(thread, lock);
    }
    const lab::Trace trace = script.trace();
    const auto no_facts = [](lab::SiteKey) { return lab::ReadFacts{}; };
    const std::vector<lab::Prediction> predictions = lab::predict(trace, no_facts, {});
    RC_ASSERT(trace.variables().contested().empty() || !predictions.empty());
    for (const lab::Prediction& prediction : predictions) {
      for (const lab::Hold& hold : prediction.forcings.at(0)) {
        RC_ASSERT(hold.at.thread != hold.until.thread);
        RC_ASSERT(std::max(trace.find(hold.at), trace.find(hold.until)) < trace.size());
      }
    }
  });
}

}  // namespace
}  // namespace ptmon::testing
