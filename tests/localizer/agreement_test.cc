#include "localizer/ranking/agreement.h"

#include <gmock/gmock.h>

#include "tests/support/run_builder.h"

namespace ptmon::localizer {
namespace {

class Agreement : public ::testing::Test {
 protected:
  Finding race(char write, char read, Method method, Support support = {}) {
    Finding finding;
    finding.accesses = {{Op::kWrite, 1, builder_.site(write)}, {Op::kRead, 2, builder_.site(read)}};
    finding.methods = {method};
    if (support.failing > 0) finding.statistics.support = support;
    return finding;
  }

  std::string first_after(const Rankings& rankings) {
    count_votes(builder_.catalog(), rankings, findings_);
    return builder_.text_of(findings_[0]);
  }

  static constexpr Support kClear{4, 4, 0, 4};
  testing::RunBuilder builder_;
  std::vector<Finding> findings_{race('a', 'b', Method::kAccessPairs),
                                 race('c', 'd', Method::kAccessPairs)};
};

TEST_F(Agreement, RaisesAFindingAndAddsTheMethod) {
  EXPECT_EQ(first_after({{race('c', 'd', Method::kPatterns, kClear)}}), "Wc Rd");
  EXPECT_THAT(findings_[0].methods,
              ::testing::ElementsAre(Method::kAccessPairs, Method::kPatterns));
}

TEST_F(Agreement, NeverRaisesAGuessAboveWhatWasObserved) {
  findings_[1].evidence = Evidence::kInferred;
  EXPECT_EQ(first_after({{race('c', 'd', Method::kPatterns, kClear)}}), "Wa Rb");
}

TEST_F(Agreement, NeedsAClearFirstPlace) {
  EXPECT_EQ(first_after({{race('c', 'd', Method::kPatterns, {4, 4, 3, 4})}}), "Wa Rb");
  EXPECT_EQ(first_after({{race('e', 'f', Method::kPatterns, kClear),
                          race('c', 'd', Method::kPatterns, kClear)}}),
            "Wa Rb");
}

TEST_F(Agreement, ARankingStandsAloneOnlyWithSeveralRunsOfEachKind) {
  findings_.clear();
  adopt_clear_winner({{race('c', 'd', Method::kPatterns, {1, 1, 0, 9})}}, findings_);
  EXPECT_EQ(findings_.size(), 0U);
  adopt_clear_winner({{race('c', 'd', Method::kPatterns, kClear)}}, findings_);
  EXPECT_EQ(findings_.size(), 1U);
}

TEST(SourcePosition, TwoFilesOfOneNameAreNotTheSame) {
  Catalog catalog;
  uint64_t offset = 0;
  const auto site = [&](uint8_t build, const std::string& file, const std::string& function) {
    Site made{.build_id = {},
              .offset = ++offset,
              .module = "service",
              .function = function,
              .file = file,
              .line = 7};
    made.build_id.size = 1;
    made.build_id.bytes[0] = build;
    return catalog.add_site(made);
  };
  const SiteId in_net = site(1, "/src/net/pool.c", "take");
  EXPECT_TRUE(catalog.is_same_position(in_net, site(1, "/src/net/pool.c", "take")));
  EXPECT_FALSE(catalog.is_same_position(in_net, site(1, "/src/disk/pool.c", "take")));
  EXPECT_TRUE(catalog.is_same_position(in_net, site(2, "/home/net/pool.c", "take")));
  EXPECT_FALSE(catalog.is_same_position(in_net, site(2, "/home/disk/pool.c", "flush")));
}

}  // namespace
}  // namespace ptmon::localizer
