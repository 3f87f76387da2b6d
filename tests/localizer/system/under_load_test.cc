// Reports of busy programs, whose rings have lost the racing access.

#include <nlohmann/json.hpp>

#include "tests/support/bugs.h"

namespace ptmon::testing {
namespace {

class UnderLoad : public SystemTest, public ::testing::WithParamInterface<std::string> {
 protected:
  void fail(const std::string& bug) {
    const int status = run({subject("under_load." + GetParam()), "wbr", bug},
                           monitored({{"PTMON_RECOVER", "off"}, {"PTMON_SOURCES", "sync"}}))
                           .status;
    ASSERT_TRUE(status != 0 && status != 98) << status;
  }

  [[nodiscard]] std::string output(Command more = {}) const {
    more.insert(more.begin(), folder());
    return run(pt_localize(more)).output;
  }
};

TEST_P(UnderLoad, TheAccessThatLacksItsLockIsNamedWithThatLock) {
  fail("no-lock");
  const Report found = report();
  ASSERT_FALSE(found.findings.empty()) << output();
  EXPECT_THAT(lines_of(found.findings[0], "under_load.c"),
              ::testing::IsSupersetOf(racy_lines("under_load.c", "no-lock")));
  EXPECT_THAT(output(), ::testing::HasSubstr("accesses hold account::lock"));
}

TEST_P(UnderLoad, EachAccessHasItsStackAndItsLocks) {
  fail("no-lock");
  const auto accesses =
      nlohmann::json::parse(output({"--format", "json"})).at("findings").at(0).at("accesses");
  EXPECT_THAT(accesses.front().at("stack").dump(), ::testing::HasSubstr("maintain"));
  EXPECT_EQ(accesses.front().at("locks").size(), 0U);
  EXPECT_THAT(accesses.back().at("stack").dump(), ::testing::HasSubstr("answer"));
  EXPECT_THAT(accesses.back().at("locks").dump(), ::testing::HasSubstr("lock"));
}

TEST_P(UnderLoad, EveryFormatHasTheCallersOfBothSides) {
  fail("no-lock");
  for (const std::string format : {"text", "html", "sarif"}) {
    EXPECT_THAT(output({"--format", format}),
                ::testing::AllOf(::testing::HasSubstr("maintain"), ::testing::HasSubstr("answer")))
        << format;
  }
}

TEST_P(UnderLoad, ALockedWriteToAnotherObjectIsNoRace) {
  fail("orphan");
  EXPECT_THAT(report().findings, ::testing::IsEmpty()) << output();
  EXPECT_THAT(output(), ::testing::HasSubstr("print_owner"));
}

TEST_P(UnderLoad, TheLostCallsAreALimit) {
  fail("no-lock");
  EXPECT_THAT(output(), ::testing::HasSubstr("The rings have all the lock and heap calls of only"));
}

TEST_P(UnderLoad, PastTheDeadlineTheFailureAndTheCutAreReported) {
  fail("no-lock");
  const auto late = nlohmann::json::parse(output({"--format", "json", "--time", "0.001"}));
  EXPECT_THAT(late.at("limits").dump(), ::testing::HasSubstr("--time"));
  EXPECT_THAT(late.at("failures").dump(), ::testing::HasSubstr("assertion"));
  EXPECT_THAT(output(), ::testing::Not(::testing::HasSubstr("--time")));
}

INSTANTIATE_TEST_SUITE_P(Builds, UnderLoad, ::testing::Values("O2", "O0"), name_of_case);

}  // namespace
}  // namespace ptmon::testing
