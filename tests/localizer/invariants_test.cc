// Invariants: the paper's running example, and inference from made-up samples.

#include <fmt/core.h>
#include <gmock/gmock.h>

#include "localizer/methods/invariants/inference.h"
#include "localizer/methods/invariants/reduction.h"
#include "tests/support/property.h"

namespace ptmon::localizer::invariants {
namespace {

using ::testing::Contains;
using ::testing::ElementsAre;
using ::testing::IsEmpty;
using ::testing::Not;
using ::testing::UnorderedElementsAre;
using Form = Invariant::Form;

Term orig(Term term) {
  term.is_orig = true;
  return term;
}

Invariant ordering(const Term& first, int comparisons, const Term& second) {
  return {Form::kOrdering, {first, second}, comparisons};
}
Invariant one_more(const Term& first, const Term& second) {
  return {Form::kLinear, {first, second}, 1, 1};
}

class InvariantsPaper : public ::testing::Test {
 protected:
  InvariantsPaper() {
    // Table II.
    const Term xx{"xx"};
    const Term z{"z"};
    const Invariant grows = ordering(xx, kGreater, orig(xx));
    const auto replaced = pair_up({one_more(xx, z)}, {ordering(xx, kLess | kGreater, z)});
    differences_["run"].exit = pair_up({grows}, {});
    differences_["func1"].exit =
        pair_up({grows, one_more(xx, z)}, {ordering(xx, kLess | kGreater, z)});
    differences_["func2"] = {
        replaced, pair_up({one_more(xx, orig(z))}, {ordering(xx, kLess | kGreater, orig(z))})};
    differences_["func3"] = {
        replaced, pair_up({ordering(xx, kEqual, z), one_more(xx, orig(z))},
                          {ordering(xx, kLess | kEqual, z), ordering(xx, kLess | kGreater, orig(z)),
                           one_more(z, orig(z))})};
    differences_["func4"] = {replaced, replaced};
    reduce(differences_, graph_);
  }

  // Figure 3, with the orders of Table III.
  CallGraph graph_{{{"run", {{"func1", "func2"}, 0, true}},
                    {"func1", {{}, 1}},
                    {"func2", {{"func3", "func4"}, 2}},
                    {"func3", {{}, 3}},
                    {"func4", {{}, 3}}}};
  Differences differences_;
};

TEST_F(InvariantsPaper, TheReductionLeavesTableFour) {
  std::vector<std::string> rows;
  for (const auto& [function, own] : differences_) {
    EXPECT_THAT(own.entry, IsEmpty()) << function;
    for (const Difference& difference : own.exit) {
      if (difference.before) rows.push_back(function + " before: " + difference.before->text());
      if (difference.after) rows.push_back(function + " after: " + difference.after->text());
    }
  }
  EXPECT_THAT(rows, UnorderedElementsAre("func1 before: xx > orig(xx)", "func1 after: xx != z",
                                         "func1 before: xx == z + 1", "func3 before: xx == z",
                                         "func3 after: xx <= z", "func3 before: xx == orig(z) + 1",
                                         "func3 after: z == orig(z) + 1"));
}

TEST_F(InvariantsPaper, ThePositionsAreThoseOfTableFive) {
  std::vector<std::string> rows;
  for (const Position& each : suspicious_positions(differences_, graph_))
    rows.push_back(
        fmt::format("{} {} {:.2f} {:.2f}", each.function, each.order, each.depth, rate_of(each)));
  EXPECT_THAT(rows, ElementsAre("func1 1 1.00 1.00", "func3 3 2.00 0.67"));
}

TEST_F(InvariantsPaper, ABrokenEntryBlamesTheWayThereAndEndsTheSearch) {
  differences_["func2"].entry = differences_["func1"].exit;
  std::vector<std::string> rows;
  for (const Position& each : suspicious_positions(differences_, graph_))
    rows.push_back(fmt::format("{} {} {} {}", each.caller, each.function, each.order, each.depth));
  EXPECT_THAT(rows, UnorderedElementsAre(" func1 1 1", "run func2 1 0.5", " func2 2 1"));
}

template <typename ValueOf>
Column column(const Term& term, int samples, ValueOf value_of) {
  Column made{term, {}};
  for (int sample = 0; sample < samples; ++sample) made.values.emplace_back(value_of(sample));
  return made;
}

std::vector<std::string> inferred(const std::vector<Column>& columns) {
  std::vector<std::string> texts;
  for (const Invariant& invariant : infer_invariants(columns)) texts.push_back(invariant.text());
  return texts;
}

TEST(Inference, AConstantTakesSevenSamples) {
  EXPECT_THAT(inferred({column({"x"}, 6, [](int) { return 4; })}), IsEmpty());
  EXPECT_THAT(inferred({column({"x"}, 7, [](int) { return 4; })}), ElementsAre("x == 4"));
}

TEST(Inference, ABoundMustBeReachedOften) {
  EXPECT_THAT(inferred({column({"x"}, 40, [](int i) { return i; })}), IsEmpty());
  EXPECT_THAT(inferred({column({"x"}, 40, [](int i) { return i % 4; })}),
              ElementsAre("x >= 0", "x <= 3"));
}

TEST(Inference, ZeroMustHaveHadItsChance) {
  const auto signs = [](int size) { return [=](int i) { return i % 2 == 0 ? size : -size; }; };
  EXPECT_THAT(inferred({column({"x"}, 40, signs(1))}), Contains("x != 0"));
  EXPECT_THAT(inferred({column({"x"}, 40, signs(1000))}), Not(Contains("x != 0")));
}

TEST(Inference, OfAPointerOnlyNullAndIdentityCount) {
  const Term p{"p", "", false, format::ValueType::kPointer};
  const auto address = [](int) { return 0x5000; };
  EXPECT_THAT(inferred({column(p, 9, address), column(orig(p), 9, address)}),
              ElementsAre("p != NULL", "p == orig(p)"));
}

TEST(Inference, FindsOrderingsAndLinesInEitherDirection) {
  const Column x = column({"x"}, 20, [](int i) { return i; });
  EXPECT_THAT(inferred({x, column({"y"}, 20, [](int i) { return 3 * i - 2; })}),
              ElementsAre("y == 3 * x - 2"));
  EXPECT_THAT(inferred({x, column({"y"}, 20, [](int i) { return i * i; })}), ElementsAre("x <= y"));
  EXPECT_THAT(inferred({x, column(orig({"x"}), 20, [](int i) { return i - 1; })}),
              ElementsAre("x == orig(x) + 1"));
}

TEST(Inference, NoSampleBreaksWhatIsInferredFromIt) {
  testing::expect_property([] {
    const auto value =
        rc::gen::oneOf(rc::gen::inRange<int64_t>(-2, 3), rc::gen::element(INT64_MIN, INT64_MAX));
    const auto choices = *rc::gen::container<std::vector<int64_t>>(6, value);
    const auto picks = *rc::gen::container<std::vector<size_t>>(20, rc::gen::inRange<size_t>(0, 3));
    const auto from = [&](size_t first) {
      return [&, first](int i) { return choices[first + picks[static_cast<size_t>(i)]]; };
    };
    const std::vector columns{column({"0"}, 20, from(0)), column({"1"}, 20, from(3))};
    for (const Invariant& invariant : infer_invariants(columns)) {
      RC_ASSERT(!invariant.text().empty());
      for (size_t sample = 0; sample < picks.size(); ++sample) {
        std::vector<int64_t> values;
        for (const Term& term : invariant.terms)
          values.push_back(columns[std::stoul(term.name)].values[sample].value_or(0));
        RC_ASSERT(invariant.holds(values));
      }
    }
  });
}

}  // namespace
}  // namespace ptmon::localizer::invariants
