// Pattern mining: the paper's examples, and then the method on made-up runs.

#include <gmock/gmock.h>

#include <numeric>

#include "localizer/localize.h"
#include "localizer/methods/methods.h"
#include "localizer/methods/patterns/macros.h"
#include "localizer/ranking/agreement.h"
#include "tests/support/property.h"
#include "tests/support/run_builder.h"

namespace ptmon::localizer::patterns {
namespace {

using ::testing::ElementsAre;
using ::testing::IsEmpty;
using ::testing::Pair;
using ::testing::UnorderedElementsAre;

enum : Symbol { kR1, kW1, kR2, kW2 };

std::vector<Sequence> table_one() {
  return {{kR1, kW1, kR2, kW2, kR1, kW1},
          {kR1, kW1, kR1, kW1, kR2, kW2},
          {kR1, kR2, kW1, kW2, kR1, kW1},
          {kR2, kR1, kW2, kW1, kR1, kW1}};
}

// The paper names the first two. The third is in its list of frequent patterns, and no longer one
// has it.
TEST(MiningPaper, TableOneHasItsClosedPatterns) {
  EXPECT_THAT(Miner(table_one()).closed(4, 4),
              UnorderedElementsAre(Pair(Sequence{kR1, kW1, kR1, kW1}, 4),
                                   Pair(Sequence{kR2, kW2}, 4), Pair(Sequence{kR1, kW2}, 4)));
}

TEST(MiningPaper, ClosedPatternsEncompassTheFrequentOnes) {
  EXPECT_THAT(encompassed_by(Miner(table_one()).closed(4, 4)),
              ::testing::IsSupersetOf(std::vector<Sequence>{{kR1},
                                                            {kR2},
                                                            {kW1},
                                                            {kW2},
                                                            {kR1, kW1},
                                                            {kW1, kR1},
                                                            {kR1, kW1, kR1},
                                                            {kR1, kW1, kW1},
                                                            {kR1, kR1, kW1},
                                                            {kW1, kR1, kW1}}));
}

TEST(MiningPaper, TheMacroExampleHasItsMacrosAndAbstractEvents) {
  const MacroTraces derived = derive_macros({{{0, 2, 3, 4, 5, 6, 8, 9}, {1, 1, 1, 2, 2, 2, 1, 1}},
                                             {{1, 2, 5, 6, 7, 3, 8, 9}, {1, 1, 2, 2, 2, 1, 1, 1}}});
  const std::vector<Sequence> papers{{0, 2}, {1, 2}, {3}, {4, 5, 6}, {8, 9}, {5, 6, 7}};
  ASSERT_THAT(derived.macros, ::testing::UnorderedElementsAreArray(papers));
  std::vector<MacroId> m;
  std::vector<Symbol> a;
  for (const Sequence& macro : papers) {
    const auto found = std::find(derived.macros.begin(), derived.macros.end(), macro);
    m.push_back(static_cast<MacroId>(found - derived.macros.begin()));
    a.push_back(derived.abstraction[m.back()]);
  }
  EXPECT_THAT(derived.traces, ElementsAre(ElementsAre(m[0], m[2], m[3], m[4]),
                                          ElementsAre(m[1], m[5], m[2], m[4])));
  EXPECT_EQ(a[0], a[1]);
  EXPECT_EQ(a[3], a[5]);
  EXPECT_EQ(std::set(a.begin(), a.end()).size(), 4U);
  const Miner miner({derived.abstract(derived.traces[0]), derived.abstract(derived.traces[1])});
  EXPECT_THAT(miner.closed(2, 4), ::testing::Contains(Pair(Sequence{a[0], a[3], a[4]}, 2)));
  EXPECT_EQ(derived.common_prefix, 0U);
  EXPECT_EQ(derived.common_suffix, 1U);
}

bool is_subsequence(const Sequence& part, const Sequence& whole) {
  size_t found = 0;
  for (const Symbol symbol : whole) found += found < part.size() && part[found] == symbol ? 1U : 0U;
  return found == part.size();
}

TEST(Mining, ClosedPatternsAreThoseOfTheDefinition) {
  testing::expect_property([] {
    constexpr Symbol kSymbols = 3;
    const auto dataset = *rc::gen::container<std::vector<Sequence>>(
        4, rc::gen::resize(8, rc::gen::container<Sequence>(
                                  rc::gen::resize(100, rc::gen::inRange(0U, kSymbols)))));
    const auto least = *rc::gen::inRange<size_t>(1, 5);
    Supports frequent;
    std::vector<Sequence> all{{}};
    for (size_t next = 0; all[next].size() < 4; ++next) {
      for (Symbol symbol = 0; symbol < kSymbols; ++symbol) {
        Sequence longer = all[next];
        longer.push_back(symbol);
        const auto support =
            static_cast<size_t>(std::count_if(dataset.begin(), dataset.end(), [&](auto& each) {
              return is_subsequence(longer, each);
            }));
        if (support >= least) frequent[longer] = support;
        all.push_back(longer);
      }
    }
    Supports closed = frequent;
    std::erase_if(closed, [&](const auto& one) {
      return std::any_of(frequent.begin(), frequent.end(), [&](const auto& other) {
        return other != one && other.second == one.second && is_subsequence(one.first, other.first);
      });
    });
    RC_ASSERT(Miner(dataset).closed(least, 4) == closed);
  });
}

TEST(Mining, MacrosSpellOutTheirTracesAndNoneContainsAnother) {
  testing::expect_property([] {
    std::vector<ThreadedTrace> traces(3);
    for (auto& [events, threads] : traces) {
      events = *rc::gen::container<Sequence>(rc::gen::resize(100, rc::gen::inRange(0U, 7U)));
      for (const Symbol event : events) threads.push_back(event == 0 ? 1 : 2);
    }
    const MacroTraces derived = derive_macros(traces);
    for (size_t index = 0; index < traces.size(); ++index) {
      Sequence spelled;
      for (const MacroId id : derived.traces[index])
        spelled.insert(spelled.end(), derived.macros[id].begin(), derived.macros[id].end());
      RC_ASSERT(spelled == traces[index].events);
    }
    for (const Sequence& one : derived.macros) {
      for (const Sequence& other : derived.macros) {
        RC_ASSERT(&one == &other ||
                  std::search(one.begin(), one.end(), other.begin(), other.end()) == one.end());
      }
    }
  });
}

class Compared : public ::testing::Test {
 protected:
  void add(const std::vector<std::string>& failing, const std::vector<std::string>& passing) {
    for (const std::string& words : failing) runs_.failed.push_back(builder_.run(words));
    for (const std::string& words : passing)
      runs_.passing.push_back(std::make_shared<const AnalyzedRun>(builder_.run(words)));
  }

  // What the method proposes, before the rules of evidence are applied.
  std::vector<Finding> findings(Methods method = Methods::kPatterns) {
    std::vector<size_t> failures(runs_.failed.size());
    std::iota(failures.begin(), failures.end(), 0);
    const Dataset dataset = dataset_for(runs_, failures);
    std::vector<Finding> all = method == Methods::kFalcon
                                   ? find_by_falcon(dataset)
                                   : find_by_patterns(builder_.catalog(), dataset);
    mark_ties(all);
    return all;
  }
  std::string best(Methods method = Methods::kPatterns) {
    const std::vector<Finding> all = findings(method);
    return all.empty() ? "none" : builder_.text_of(all[0]);
  }

  testing::RunBuilder builder_;
  Runs runs_;
};

// Figures 1 and 2, without the accesses that no other thread depends on. The two failing traces
// split different threads' updates, so no pattern of the bug is in both.
TEST_F(Compared, TheBankAccountIsExplainedOnceTheThresholdFalls) {
  add({"2Rxc 1Rxa 2Wxd 1Wxb", "2Rxc 1Rxa 1Wxb 2Wxd"},
      {"1Rxa 1Wxb 2Rxc 2Wxd", "2Rxc 2Wxd 1Rxa 1Wxb"});
  std::set<std::string> texts;
  for (const Finding& finding : findings()) {
    if (finding.statistics.score == 1) texts.insert(builder_.text_of(finding));
  }
  EXPECT_THAT(texts, ::testing::Contains(
                         ::testing::AnyOf("Rc Wb Wd", "Ra Wd Wb", "Rc Ra Wb Wd", "Rc Ra Wd Wb")));
}

TEST_F(Compared, ASplitPairIsAnAtomicityViolationAndNoiseIsNot) {
  add({"3Wnn 1Rxa 4Rnm 2Wxb 1Rxc", "4Rnm 1Rxa 2Wxb 3Wnn 1Rxc"},
      {"3Wnn 4Rnm 1Rxa 1Rxc 2Wxb", "2Wxb 4Rnm 1Rxa 3Wnn 1Rxc"});
  const Finding first = findings().at(0);
  EXPECT_EQ(builder_.text_of(first), "Ra Wb Rc");
  EXPECT_EQ(first.kind(), BugKind::kAtomicityViolation);
  EXPECT_EQ(first.statistics.support, (Support{2, 2, 0, 2}));
  EXPECT_THAT(first.methods, ElementsAre(Method::kPatterns));
  EXPECT_EQ(first.statistics.macros.size(), 3U);
}

TEST_F(Compared, TwoDependencesThatEachAlsoPassAreAMultiVariableViolation) {
  add({"1Wxa 2Rxc 2Ryd 1Wyb"},
      {"2Rxc 2Ryd 1Wxa 1Wyb", "1Wxa 1Wyb 2Rxc 2Ryd", "1Wxa 1Wyb 2Rxc 2Ryd 1+ 1Wxa 1Wyb"});
  EXPECT_EQ(best(), "Wa Rc Rd Wb");
  EXPECT_EQ(findings().at(0).kind(), BugKind::kMultiVariable);
  EXPECT_EQ(findings().at(0).statistics.score, 1);
}

TEST_F(Compared, AChainThroughThreeThreadsTakesFourMacros) {
  add({"1Wxa 2Rxb 2Wyc 3Ryd 3Rze 1Wzf"},
      {"1Wxa 1Wzf 2Rxb 2Wyc 3Ryd 3Rze", "2Rxb 2Wyc 3Ryd 3Rze 1Wxa 1Wzf",
       "3Ryd 3Rze 1Wxa 2Rxb 2Wyc 1Wzf"});
  EXPECT_EQ(best(), "Wa Rb Wc Rd Re Wf");
}

TEST_F(Compared, AWriteThatTheCrashKeptFromRunningIsNamed) {
  add({"2Rxb"}, {"1Wxa 2Rxb"});
  EXPECT_EQ(best(), "Rb (Wa)");
  EXPECT_EQ(best(Methods::kFalcon), "none");
}

TEST_F(Compared, OnlyThreadsTellApartTwoOrdersOfTheSameCode) {
  add({"2Wxa 1Wxa"}, {"1Wxa 2Wxa"});
  EXPECT_EQ(findings().at(0).accesses.at(0).thread, 2U);
}

TEST_F(Compared, AnOrderThatCreationForcesExplainsNothing) {
  add({"1Wxa 1>2 2Rxb"}, {"1>2 2Rxb 1Wxa"});
  EXPECT_THAT(findings(), IsEmpty());
}

TEST_F(Compared, APassingRunThatWatchedNothingIsNoWitness) {
  add({"1Wxa 2Rxb"}, {"3Wyc 4Ryd"});
  EXPECT_THAT(findings(), IsEmpty());
}

TEST_F(Compared, WhatPassingRunsHaveAsOftenIsNoExplanation) {
  add({"1Wxa 2Rxb", "1Wxa 2Rxb"}, {"1Wxa 2Rxb"});
  EXPECT_THAT(findings(), IsEmpty());
}

TEST_F(Compared, APatternIsOnlyASuspectUntilItsReadFeedsTheFailure) {
  add({"1Rxa 2Wxb 1Rxz"}, {"1Rxa 1Rxz 2Wxb", "2Wxb 1Rxa 1Rxz"});
  const Analysis unexplained = localize(builder_.catalog(), runs_, Methods::kPatterns);
  EXPECT_THAT(unexplained.findings, IsEmpty());
  EXPECT_EQ(builder_.text_of(unexplained.suspects.at(0)), "Ra Wb Rz");
  builder_.feed_failure(runs_.failed[0], 'x');
  const Analysis explained = localize(builder_.catalog(), runs_, Methods::kPatterns);
  EXPECT_EQ(builder_.text_of(explained.findings.at(0)), "Ra Wb Rz");
}

TEST_F(Compared, FalconRanksByTheJaccardIndex) {
  add({"1Rxa 2Wxb 1Wxc 3Wyd 4Rye", "1Rxa 2Wxb 1Wxc 4Rye 3Wyd"},
      {"3Wyd 4Rye 2Wxb 1Rxa", "3Wyd 4Rye"});
  std::map<std::string, double> scores;
  for (const Finding& finding : findings(Methods::kFalcon))
    scores[builder_.text_of(finding)] = finding.statistics.score.value_or(0);
  EXPECT_THAT(scores, UnorderedElementsAre(Pair("Ra Wb Wc", 1), Pair("Wb Wc", 1),
                                           Pair("Re Wd", 0.5), Pair("Wd Re", 0.25)));
  EXPECT_TRUE(findings(Methods::kFalcon)[0].standing.is_tied);
}

// The limit that the paper on access pairs describes.
TEST_F(Compared, FalconLosesAReadThatFollowsItsOwnThreadsWrite) {
  add({"1Wxa 1Rxb 2Wxc 1Rxd"}, {"1Wxa 1Rxb 1Rxd 2Wxc"});
  EXPECT_EQ(best(Methods::kFalcon), "Wa Wc Rd");
}

}  // namespace
}  // namespace ptmon::localizer::patterns
