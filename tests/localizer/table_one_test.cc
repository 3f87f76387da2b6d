// Every failing case in Table 1 of the access-pair paper, with the procedure that it names.

#include <gtest/gtest.h>

#include "localizer/methods/access_pairs/method.h"
#include "localizer/methods/access_pairs/procedures.h"
#include "tests/support/run_builder.h"

namespace ptmon::localizer {
namespace {

struct Case {
  std::string name;
  std::string first_thread;  // each thread's accesses; the passing runs are the two serial orders
  std::string second_thread;
  std::string failed;
  int procedure;
  std::string finding;
  BugKind kind;
};

void PrintTo(const Case& row, std::ostream* out) { *out << row.name; }  // NOLINT: GoogleTest's name

constexpr BugKind kOrder = BugKind::kOrderViolation;
constexpr BugKind kAtomicity = BugKind::kAtomicityViolation;
constexpr BugKind kMulti = BugKind::kMultiVariable;

std::vector<Case> table() {
  // clang-format off
  return {
      {"Row1",           "1Wxa",      "2Rxb",      "1Wxa 2Rxb",           1, "Wa Rb",         kOrder},
      {"Row2",           "1Rxa",      "2Wxb",      "1Rxa 2Wxb",           1, "Ra Wb",         kOrder},
      {"Row2Crash",      "1Rxa",      "2Wxb",      "1Rxa",                2, "Ra (Wb)",       kOrder},
      {"Row3",           "1Wxa",      "2Wxb",      "1Wxa 2Wxb",           1, "Wa Wb",         kOrder},
      {"Row4",           "1Wxa 1Rxc", "2Wxb",      "1Wxa 2Wxb 1Rxc",      1, "Wa Wb Rc",      kAtomicity},
      {"Row5",           "1Rxa 1Wxc", "2Wxb",      "1Rxa 2Wxb 1Wxc",      1, "Ra Wb Wc",      kAtomicity},
      {"Row6",           "1Rxa 1Rxc", "2Wxb",      "1Rxa 2Wxb 1Rxc",      1, "Ra Wb Rc",      kAtomicity},
      {"Row7",           "1Wxa 1Wxc", "2Rxb",      "1Wxa 2Rxb 1Wxc",      1, "Wa Rb Wc",      kAtomicity},
      {"Row7Crash",      "1Wxa 1Wxc", "2Rxb",      "1Wxa 2Rxb",           1, "Wa Rb (Wc)",    kAtomicity},
      {"Row8",           "1Rxa 1Wyd", "2Wxb 2Ryc", "1Rxa 2Wxb 2Ryc 1Wyd", 3, "Ra Wb Rc Wd",   kMulti},
      {"Row8Mirrored",   "1Rxa 1Wyd", "2Wxb 2Ryc", "2Wxb 1Rxa 1Wyd 2Ryc", 3, "Wb Ra Wd Rc",   kMulti},
      {"Row8Crash",      "1Rxa 1Wyd", "2Wxb 2Ryc", "1Rxa 2Wxb 2Ryc",      2, "Ra Wb Rc (Wd)", kMulti},
      {"Row9",           "1Rxa 1Wyd", "2Ryb 2Wxc", "1Rxa 2Ryb 2Wxc 1Wyd", 3, "Ra Rb Wc Wd",   kMulti},
      {"Row10",          "1Wxa 1Wyd", "2Rxb 2Ryc", "1Wxa 2Rxb 2Ryc 1Wyd", 3, "Wa Rb Rc Wd",   kMulti},
      {"Row10Mirrored",  "1Wxa 1Wyd", "2Rxb 2Ryc", "2Rxb 1Wxa 1Wyd 2Ryc", 3, "Rb Wa Wd Rc",   kMulti},
      {"Row10Crash",     "1Wxa 1Wyd", "2Rxb 2Ryc", "1Wxa 2Rxb 2Ryc",      2, "Wa Rb Rc (Wd)", kMulti},
      {"Row11",          "1Wxa 1Wyd", "2Wxb 2Ryc", "1Wxa 2Wxb 2Ryc 1Wyd", 3, "Wa Wb Rc Wd",   kMulti},
      {"Row11Mirrored",  "1Wxa 1Wyd", "2Wxb 2Ryc", "2Wxb 1Wxa 1Wyd 2Ryc", 3, "Wb Wa Wd Rc",   kMulti},
      {"Row11Crash",     "1Wxa 1Wyd", "2Wxb 2Ryc", "1Wxa 2Wxb 2Ryc",      2, "Wa Wb Rc (Wd)", kMulti},
      {"Row12",          "1Wxa 1Wyd", "2Wxb 2Wyc", "1Wxa 2Wxb 2Wyc 1Wyd", 3, "Wa Wb Wc Wd",   kMulti},
      {"Row12Mirrored",  "1Wxa 1Wyd", "2Wxb 2Wyc", "2Wxb 1Wxa 1Wyd 2Wyc", 3, "Wb Wa Wd Wc",   kMulti},
      {"Row13",          "1Wxa 1Wyd", "2Ryb 2Rxc", "1Wxa 2Ryb 2Rxc 1Wyd", 3, "Wa Rb Rc Wd",   kMulti},
      {"Row13Crash",     "1Wxa 1Wyd", "2Ryb 2Rxc", "1Wxa 2Ryb 2Rxc",      2, "Wa Rb Rc (Wd)", kMulti},
      {"Row14",          "1Wxa 1Wyd", "2Ryb 2Wxc", "1Wxa 2Ryb 2Wxc 1Wyd", 3, "Wa Rb Wc Wd",   kMulti},
      {"Row15",          "1Wxa 1Wyd", "2Wyb 2Wxc", "1Wxa 2Wyb 2Wxc 1Wyd", 3, "Wa Wb Wc Wd",   kMulti},
  };
  // clang-format on
}

class TableOne : public ::testing::TestWithParam<Case> {
 protected:
  PassingRuns passing() {
    const Case& row = GetParam();
    std::vector<std::string> runs{row.second_thread + " " + row.first_thread};
    if (row.kind != kOrder) runs.push_back(row.first_thread + " " + row.second_thread);
    return builder_.passing(runs);
  }

  testing::RunBuilder builder_;
};

TEST_P(TableOne, TheNamedProcedureFindsIt) {
  const AnalyzedRun failed = builder_.run(GetParam().failed);
  const FailedRun run(failed);
  const Comparison comparison(run, passing());
  EXPECT_EQ(procedure_one(run, comparison).empty(), GetParam().procedure != 1);
  if (GetParam().procedure == 2) {
    EXPECT_FALSE(procedure_two(run, comparison).empty());
  }
  EXPECT_EQ(procedure_three(run, comparison).size(), GetParam().procedure == 3 ? 1U : 0U);
}

TEST_P(TableOne, TheFirstFindingIsTheInterleaving) {
  const AnalyzedRun failed = builder_.run(GetParam().failed);
  const std::vector<Finding> findings = find_by_access_pairs(failed, passing());
  ASSERT_FALSE(findings.empty());
  EXPECT_EQ(builder_.text_of(findings[0]), GetParam().finding);
  EXPECT_EQ(findings[0].kind(), GetParam().kind);
}

TEST_P(TableOne, APassingOrderIsNoFinding) {
  const AnalyzedRun failed = builder_.run(GetParam().second_thread + " " + GetParam().first_thread);
  EXPECT_TRUE(find_by_access_pairs(failed, passing()).empty());
}

INSTANTIATE_TEST_SUITE_P(Paper, TableOne, ::testing::ValuesIn(table()),
                         [](const auto& row) { return row.param.name; });

}  // namespace
}  // namespace ptmon::localizer
