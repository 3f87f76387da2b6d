#include <gmock/gmock.h>

#include "common/error.h"
#include "common/model/for_each_id.h"

namespace ptmon {
namespace {

using ::testing::ElementsAre;

// Sites 1 and 2 change places, and location 1 becomes 7.
const Catalog::Numbers kNumbers{{kNoSite, SiteId{2}, SiteId{1}}, {kNoLocation, LocationId{7}}};

TEST(Renumber, FindsTheIdsOfATypeThatItHasNeverMet) {
  struct Inner {
    uint32_t count = 1;
    LocationId location{1};
  };
  struct Outer {
    std::string name = "kept";
    SiteId site{1};
    std::optional<std::vector<Inner>> inner = std::vector<Inner>(1);
    std::map<SiteId, SiteId> pairs = {{SiteId{1}, kNoSite}, {SiteId{2}, SiteId{2}}};
  } outer;
  for_each_id(outer, kNumbers);
  EXPECT_EQ(outer.name, "kept");
  EXPECT_EQ(outer.site, SiteId{2});
  EXPECT_EQ(outer.inner.value().at(0).count, 1U);
  EXPECT_EQ(outer.inner.value().at(0).location, LocationId{7});
  EXPECT_THAT(outer.pairs, ElementsAre(::testing::Pair(SiteId{1}, SiteId{1}),
                                       ::testing::Pair(SiteId{2}, kNoSite)));
}

TEST(Renumber, ReachesTheTimelineAndTheInferenceAndLeavesOtherNumbersAlone) {
  AnalyzedRun run;
  run.events.push_back({.time = {}, .object = 1, .site = SiteId{1}, .thread = 1});
  run.calls.functions.emplace_back().site = SiteId{1};
  run.failure.emplace().recovery.emplace().late_writes.push_back({.location = LocationId{1}});
  run.inference.variables.emplace_back().writes.push_back({.stack = {SiteId{1}, SiteId{2}}});
  run.inference.call_pairs[{SiteId{1}, SiteId{2}}] = {3, 4};
  renumber(run, kNumbers);
  EXPECT_EQ(run.events[0].site, SiteId{2});
  EXPECT_EQ(run.events[0].object, 1U);
  EXPECT_EQ(run.events[0].thread, 1U);
  EXPECT_EQ(run.calls.functions[0].site, SiteId{2});
  EXPECT_EQ(run.failure.value().recovery.value().late_writes[0].location, LocationId{7});
  EXPECT_THAT(run.inference.variables[0].writes[0].stack, ElementsAre(SiteId{2}, SiteId{1}));
  EXPECT_EQ(run.inference.call_pairs.at({SiteId{2}, SiteId{1}}).begin, 3U);
}

TEST(Timeline, ABrokenInvariantIsAnInternalError) {
  Timeline timeline;
  timeline.events = {{.time = {1, 1}}, {.time = {0, 2}}};
  EXPECT_THROW(timeline.check_invariants(), InternalError);
  timeline.objects.emplace_back();
  timeline.check_invariants();
  std::swap(timeline.events[0], timeline.events[1]);
  EXPECT_THROW(timeline.check_invariants(), InternalError);
}

}  // namespace
}  // namespace ptmon
