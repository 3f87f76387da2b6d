#include <gmock/gmock.h>

#include <set>

#include "localizer/methods/access_pairs/method.h"
#include "localizer/methods/access_pairs/procedures.h"
#include "report/evidence_text.h"
#include "tests/support/property.h"
#include "tests/support/run_builder.h"

namespace ptmon::localizer {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;

class AccessPairs : public ::testing::Test {
 protected:
  std::vector<std::string> findings(const AnalyzedRun& failed, const PassingRuns& passing) {
    std::vector<std::string> texts;
    for (const Finding& finding : find_by_access_pairs(failed, passing)) {
      texts.push_back(runs_.text_of(finding));
    }
    return texts;
  }

  std::vector<std::string> by_procedure_one(const std::string& words,
                                            const std::vector<std::string>& passing) {
    const AnalyzedRun failed = runs_.run(words);
    const FailedRun run(failed);
    std::vector<std::string> texts;
    for (const Candidate& suspect : procedure_one(run, Comparison(run, runs_.passing(passing)))) {
      texts.push_back(runs_.text_of(access_of(failed, run.event(suspect.orders[0].first))) + " " +
                      runs_.text_of(access_of(failed, run.event(suspect.orders[0].second))));
    }
    return texts;
  }

  std::vector<MatchLevel> levels(const std::string& words,
                                 const std::vector<std::string>& passing) {
    const AnalyzedRun failed = runs_.run(words);
    const FailedRun run(failed);
    std::vector<MatchLevel> found;
    for (const Candidate& suspect : procedure_three(run, Comparison(run, runs_.passing(passing))))
      found.push_back(suspect.level);
    return found;
  }

  testing::RunBuilder runs_;
};

TEST_F(AccessPairs, APairThatPredictsAnotherIsDropped) {
  EXPECT_THAT(by_procedure_one("2Wyc 2Rxd 1Wxa 1Ryb", {"1Wxa 1Ryb 2Wyc 2Rxd"}),
              ElementsAre("Wc Rb"));
}

TEST_F(AccessPairs, PairsThatMerelyOverlapAreKeptInOrderOfOccurrence) {
  EXPECT_THAT(by_procedure_one("2Wyc 2Wxd 1Ryb 1Rxa", {"1Ryb 1Rxa 2Wyc 2Wxd"}),
              ElementsAre("Wc Rb", "Wd Ra"));
}

TEST_F(AccessPairs, ACoupleIsFoundAtInstructionLevel) {
  EXPECT_THAT(levels("2Rxc 1Wxa 1Wyb 2Ryd", {"2Rxc 2Ryd 1Wxa 1Wyb", "1Wxa 1Wyb 2Rxc 2Ryd"}),
              ElementsAre(MatchLevel::kNone));
}

TEST_F(AccessPairs, ACoupleIsFoundAtThreadLevelWhenOtherThreadsHadBothPairs) {
  EXPECT_THAT(levels("2Rxc 1Wxa 1Wyb 2Ryd", {"2Rxc 2Ryd 1Wxa 1Wyb 3Rxc 3Ryd"}),
              ElementsAre(MatchLevel::kInstructions));
}

TEST_F(AccessPairs, ACoupleIsFoundAtLoopLevelWhenOtherIterationsHadBothPairs) {
  EXPECT_THAT(levels("2Rxc 1Wxa 1Wyb 2Ryd 1+ 1Wxa 1Wyb", {"1Wxa 1Wyb 2Rxc 2Ryd 1+ 1Wxa 1Wyb"}),
              ::testing::Contains(MatchLevel::kThreads));
}

TEST_F(AccessPairs, ACoupleThatAPassingRunHadInFullIsInnocent) {
  EXPECT_THAT(levels("2Rxc 1Wxa 1Wyb 2Ryd", {"2Rxc 1Wxa 1Wyb 2Ryd"}), IsEmpty());
}

TEST_F(AccessPairs, ARunThatDidNotWatchTheVariableIsNoWitness) {
  EXPECT_THAT(findings(runs_.run("1Wxa 2Rxb"), runs_.passing({"2Ryc 1Wyd"})), IsEmpty());
}

TEST_F(AccessPairs, ARunWithGapsIsAWitnessOnlyForWhatFedTheFailure) {
  AnalyzedRun sampled = runs_.run("2Rxb 1Wxa");
  sampled.watches[0].cut_short = true;
  AnalyzedRun failed = runs_.run("1Wxa 2Rxb");
  EXPECT_THAT(findings(failed, testing::RunBuilder::passing({sampled})), IsEmpty());

  runs_.feed_failure(failed, 'x');
  const auto found = find_by_access_pairs(failed, testing::RunBuilder::passing({sampled}));
  ASSERT_FALSE(found.empty());
  EXPECT_TRUE(found[0].passing.were_sampled);
  EXPECT_THAT(report::passing_runs_in_words(runs_.catalog(), found[0]), HasSubstr("sampled"));
}

TEST_F(AccessPairs, APairAcrossAGapInTheFailedRunIsNotBlamed) {
  AnalyzedRun failed = runs_.run("1Wxa 2Rxb");
  failed.watches[0].time.end = failed.events[0].time.end + 1;
  EXPECT_THAT(findings(failed, runs_.passing({"2Rxb 1Wxa"})), IsEmpty());
}

TEST_F(AccessPairs, AWriteThatMayHaveGoneUnseenIsNotCalledMissing) {
  AnalyzedRun failed = runs_.run("1Rxa");
  failed.watches[0].from_start = false;
  EXPECT_THAT(findings(failed, runs_.passing({"2Wxb 1Rxa"})), IsEmpty());
}

TEST_F(AccessPairs, AccessesWhoseIntervalsOverlapAreNotOrdered) {
  AnalyzedRun failed = runs_.run("1Wxa 2Rxb");
  failed.events[1].time.begin = failed.events[0].time.end - 1;
  EXPECT_THAT(findings(failed, runs_.passing({"2Rxb 1Wxa"})), IsEmpty());
}

TEST_F(AccessPairs, SetUpBeforeTheReaderStartsIsNotTheRace) {
  const AnalyzedRun failed = runs_.run("1Wxa 1>2 2Rxb");
  const auto found = findings(failed, runs_.passing({"1Wxa 1>2 1Wxc 2Rxb"}));
  EXPECT_THAT(found, ::testing::Each("Rb (Wc)"));
  EXPECT_FALSE(found.empty());
}

TEST_F(AccessPairs, OneUnfedReadIsFoundAmongFedOnes) {
  AnalyzedRun failed = runs_.run("1Wxa 2Rxb 2Ryb");
  runs_.feed_failure(failed, 'y');
  EXPECT_THAT(findings(failed, runs_.passing({"1Wxa 2Rxb 1Wya 2Ryb"})), ElementsAre("Rb (Wa)"));
}

TEST_F(AccessPairs, WhatFedTheFailureComesBeforeEarlierNoise) {
  AnalyzedRun failed = runs_.run("3Wnm 4Wno 1Wxa 2Rxb");
  runs_.feed_failure(failed, 'x');
  const auto found = findings(failed, runs_.passing({"4Wno 3Wnm 2Rxb 1Wxa"}));
  ASSERT_FALSE(found.empty());
  EXPECT_EQ(found[0], "Wa Rb");
}

std::string random_run() {
  std::string words;
  for (int count = *rc::gen::inRange(0, 40); count > 0; --count) {
    words += {*rc::gen::element('1', '2', '3'), *rc::gen::element('R', 'W'),
              *rc::gen::element('x', 'y'), *rc::gen::inRange('a', 'g'), ' '};
  }
  return words;
}

// The definition, with no regard for speed.
bool is_pair(const std::vector<Event>& events, size_t head, size_t tail) {
  const Event& first = events[head];
  const Event& second = events[tail];
  if (first.object != second.object || first.thread == second.thread ||
      !(writes(first.op) || writes(second.op)))
    return false;
  for (size_t i = head + 1; i < tail; ++i) {
    const Event& between = events[i];
    if (between.object != first.object) continue;
    const ThreadId reader = writes(first.op) ? second.thread : first.thread;
    if (writes(between.op) || (writes(first.op) && writes(second.op)) || between.thread == reader)
      return false;
  }
  return true;
}

TEST_F(AccessPairs, ExtractionAgreesWithTheDefinition) {
  testing::expect_property([&] {
    const AnalyzedRun run = runs_.run(random_run());
    std::set<std::pair<size_t, size_t>> expected;
    for (size_t tail = 0; tail < run.events.size(); ++tail) {
      for (size_t head = 0; head < tail; ++head) {
        if (is_pair(run.events, head, tail)) expected.emplace(head, tail);
      }
    }
    std::vector<AccessPair> pairs;
    extract_pairs(run, Coverage(run), pairs);
    std::set<std::pair<size_t, size_t>> actual;
    for (const AccessPair& pair : pairs) {
      if (pair.head != AccessPair::kInitialValue) actual.emplace(pair.head, pair.tail);
    }
    RC_ASSERT(actual == expected);
  });
}

TEST_F(AccessPairs, ARunThatAlsoPassedHasNoFinding) {
  testing::expect_property([&] {
    const std::string words = random_run();
    RC_ASSERT(
        findings(runs_.run(words), runs_.passing({random_run(), words, random_run()})).empty());
  });
}

TEST_F(AccessPairs, FindingsAreShortAndInOrder) {
  testing::expect_property([&] {
    const AnalyzedRun failed = runs_.run(random_run());
    for (const Finding& finding :
         find_by_access_pairs(failed, runs_.passing({random_run(), random_run()}))) {
      RC_ASSERT(finding.accesses.size() >= 2U && finding.accesses.size() <= Finding::kMostAccesses);
      RC_ASSERT(std::is_sorted(finding.accesses.begin(), finding.accesses.end(),
                               [](const Access& a, const Access& b) { return a.time < b.time; }));
    }
  });
}

}  // namespace
}  // namespace ptmon::localizer
