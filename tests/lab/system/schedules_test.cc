// Which schedule is tried next, and how one is stored.

#include <fstream>

#include "common/error.h"
#include "common/format/hunt.h"
#include "lab/hunt/pct.h"
#include "lab/hunt/replay.h"
#include "lab/hunt/work_queue.h"
#include "tests/lab/run_script.h"
#include "tests/support/property.h"
#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;

lab::Prediction suspect(std::string_view name, int rank, lab::SiteKey site, uint32_t instance = 0) {
  return {{name, rank}, {site}, {{{.at = {site, 1, instance}, .until = {site, 2, 0}}}}};
}

std::vector<std::string_view> take_all(lab::WorkQueue& queue) {
  std::vector<std::string_view> names;
  while (const auto attempt = queue.take()) names.push_back(attempt->found_by);
  return names;
}

TEST(WorkQueue, TriesAMildSuspectBeforeTheFourthInstanceOfAGraveOne) {
  lab::WorkQueue queue;
  queue.add({}, {suspect("mild", 8, 1)});
  for (uint32_t instance = 0; instance < 4; ++instance)
    queue.add({}, {suspect("grave", 0, 2, instance)});
  EXPECT_THAT(take_all(queue), ElementsAre("grave", "grave", "grave", "mild", "grave"));
}

TEST(WorkQueue, TriesNoScheduleTwice) {
  lab::WorkQueue queue;
  queue.add({}, {suspect("new", 0, 1)});
  EXPECT_THAT(take_all(queue), ElementsAre("new"));
  queue.add({}, {suspect("old", 0, 1)});
  queue.add({{.policy = lab::Policy::kYoungestFirst}, ""}, {suspect("other base", 0, 1)});
  EXPECT_THAT(take_all(queue), ElementsAre("other base"));
}

TEST(WorkQueue, ChainsThreePredictionsAtMost) {
  lab::WorkQueue queue;
  lab::Attempt last;
  for (lab::SiteKey site = 1; site < 10; ++site) {
    queue.add(last, {suspect("link", 0, site)});
    last = queue.take().value_or(last);
  }
  EXPECT_EQ(last.schedule.holds.size(), 3U);
}

std::vector<lab::StepKey> draw_points(const lab::Trace& trace, uint64_t seed) {
  lab::RandomSchedules schedules(seed);
  schedules.learn(trace);
  std::vector<lab::StepKey> points;
  while (points.size() < 600) {
    for (const lab::Demotion& demotion : schedules.next().demotions) points.push_back(demotion.at);
  }
  return points;
}

TEST(RandomSchedules, FollowTheSeedAndGiveARareSiteItsShare) {
  RunScript script;
  for (uint64_t turn = 0; turn < 5000; ++turn) script.write(1, kX, turn);
  const uint32_t rare = script.read(2, kX, 0);
  const uint32_t unshared = script.write(2, kY, 0);
  const lab::Trace trace = script.trace();
  const std::vector<lab::StepKey> points = draw_points(trace, 1);
  EXPECT_EQ(points, draw_points(trace, 1));
  EXPECT_NE(points, draw_points(trace, 2));
  EXPECT_GT(std::count(points.begin(), points.end(), trace.step(rare)), 200);
  EXPECT_EQ(std::count(points.begin(), points.end(), trace.step(unshared)), 0);
}

// As the first release with a hunt wrote it. Every later one must read this.
constexpr std::string_view kFileOfVersion1 = R"({
 "code": 11, "early_hang_after": 50000000, "ending": "signal", "hang_after": 2000000000,
 "modules": [{"build_id": [1, 2, 255], "number": 1, "path": "/srv/test", "probed": true}],
 "patience": 2000000,
 "schedule": {
  "demotions": [{"at": {"ordinal": 0, "site": 281474976715264, "thread": 9}, "pause": 70}],
  "holds": [{"at": {"ordinal": 3, "site": 281474976715264, "thread": 9}, "flags": 8,
             "until": {"ordinal": 0, "site": 281474976715280, "thread": 1}}],
  "policy": "youngest-first", "seed": 5},
 "shared_sites": [281474976715264, 281474976715280],
 "subject": {"command": ["./test", [255, 65]], "folder": "/srv", "input": "/dev/null",
             "modules": ["libz"], "ok_statuses": [3], "oracle": "grep -q ok"},
 "usual_timeouts": [],
 "version": 1
})";

class StoredReplayFile : public SystemTest {
 protected:
  lab::ReplayFile read(std::string_view text) {
    std::ofstream(scratch() / format::kReplayFileName) << text;
    return lab::read_replay_file(scratch());
  }

  std::string error_with(std::string_view part, std::string_view replacement) try {
    std::string text(kFileOfVersion1);
    read(text.replace(text.find(part), part.size(), replacement));
    return "none";
  } catch (const Error& error) {
    return error.what();
  }
};

TEST_F(StoredReplayFile, OfVersion1OpensWholeAndSurvivesRewriting) {
  lab::write_replay_file(scratch(), read(kFileOfVersion1));
  EXPECT_EQ(fs::status(scratch() / format::kReplayFileName).permissions(),
            fs::perms::owner_read | fs::perms::owner_write);
  const lab::ReplayFile stored = lab::read_replay_file(scratch());
  const lab::SiteKey site = lab::site_key(1, 0x1200);
  EXPECT_THAT(stored.subject.command, ElementsAre("./test", "\377A"));
  EXPECT_EQ(stored.subject.folder, "/srv");
  EXPECT_EQ(stored.subject.oracle, "grep -q ok");
  EXPECT_THAT(stored.subject.modules, ElementsAre("libz"));
  EXPECT_THAT(stored.subject.ok_statuses, ElementsAre(3));
  EXPECT_EQ(stored.modules.at(0).head.build_id.size, 3U);
  EXPECT_THAT(stored.shared_sites, ElementsAre(site, site + 16));
  EXPECT_EQ(stored.timing.hold_timeout, 2'000'000U);
  EXPECT_EQ(stored.timing.early_hang_after, 50'000'000U);
  EXPECT_EQ(stored.timing.hang_after, 2'000'000'000U);
  EXPECT_EQ(stored.schedule.policy, lab::Policy::kYoungestFirst);
  EXPECT_EQ(stored.schedule.seed, 5U);
  EXPECT_THAT(stored.schedule.holds,
              ElementsAre(lab::Hold{{site, 9, 3}, {site + 16, 1, 0}, lab::Hold::kStaysBehind}));
  EXPECT_EQ(stored.schedule.demotions.at(0).pause, 70U);
  EXPECT_EQ(stored.outcome.ending, lab::Ending::kSignal);
  EXPECT_EQ(stored.outcome.code, 11);
}

TEST_F(StoredReplayFile, ThatIsWrongNamesTheCause) {
  EXPECT_THAT(error_with(R"("version": 1)", R"("version": 2)"), HasSubstr("has version 2"));
  EXPECT_THAT(error_with(R"("ordinal": 3)", R"("ordinal": -3)"), HasSubstr("-3 is no number"));
  EXPECT_THAT(error_with("youngest-first", "tallest-first"), HasSubstr("is unknown"));
  EXPECT_THAT(error_with(R"("./test", [255, 65])", ""), HasSubstr("the command is empty"));
  EXPECT_THAT(error_with(R"("patience")", R"("other")"), HasSubstr("'patience' not found"));
  EXPECT_EQ(error_with(R"("patience")", R"("other": 1, "patience")"), "none");
}

TEST_F(StoredReplayFile, ThatIsDamagedIsReadOrRefusedByName) {
  expect_property([&] {
    const size_t start = *rc::gen::resize(100, rc::gen::inRange<size_t>(0, kFileOfVersion1.size()));
    const std::string error =
        error_with(kFileOfVersion1.substr(start, *rc::gen::inRange(1U, 40U)),
                   *rc::gen::element<std::string>("", "0", "[", "\"", "null"));
    RC_ASSERT(error == "none" || error.find(format::kReplayFileName) != std::string::npos);
  });
}

}  // namespace
}  // namespace ptmon::testing
