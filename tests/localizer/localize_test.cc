// The ring methods, the ranking and the plan.

#include "localizer/localize.h"

#include <gmock/gmock.h>

#include "localizer/methods/methods.h"
#include "localizer/plan.h"
#include "report/terminal.h"
#include "tests/support/run_builder.h"

namespace ptmon::localizer {
namespace {

using ::testing::ElementsAre;
using ::testing::IsEmpty;

class Localize : public ::testing::Test {
 protected:
  AnalyzedRun crash(const std::string& words, const std::string& feeding = "") {
    AnalyzedRun run = builder_.run(words);
    run.process.cause = format::Cause::kSignal;
    run.failure.emplace().thread = run.events.empty() ? 1 : run.events.back().thread;
    unsigned distance = 0;
    for (const char variable : feeding) builder_.feed_failure(run, variable, distance++);
    return run;
  }

  std::vector<std::string> texts(const std::vector<Finding>& findings) {
    std::vector<std::string> all;
    all.reserve(findings.size());
    for (const Finding& finding : findings) all.push_back(builder_.text_of(finding));
    return all;
  }

  std::vector<std::string> lifetime(const AnalyzedRun& run) {
    return texts(find_lifetime_errors(builder_.catalog(), run));
  }
  void add_passing(const std::string& words) {
    runs_.passing.push_back(std::make_shared<const AnalyzedRun>(builder_.run(words)));
  }

  std::string planned() {
    std::string names;
    const auto plan = make_plan(builder_.catalog(), runs_, localize(builder_.catalog(), runs_));
    for (const PlannedTarget& target : plan.at(0).targets) {
      names += target.target.kind == format::TargetKind::kOperand
                   ? '*'
                   : builder_.catalog().location_name(target.location)[0];
    }
    return names;
  }

  testing::RunBuilder builder_;
  Runs runs_;
};

TEST_F(Localize, ADoubleFreeAcrossThreadsIsFound) {
  EXPECT_THAT(lifetime(crash("1Axa 1Fxb 2Fxc")), ElementsAre("Fb Fc"));
}

TEST_F(Localize, ABlockThatWasAllocatedAgainIsNotFreedTwice) {
  EXPECT_THAT(lifetime(crash("1Axa 1Fxb 2Axa 2Fxc")), IsEmpty());
}

TEST_F(Localize, ADoubleFreeInOneThreadIsNoRace) {
  EXPECT_THAT(lifetime(crash("1Axa 1Fxb 1Fxc")), IsEmpty());
}

TEST_F(Localize, NothingIsClaimedAcrossLostCalls) {
  AnalyzedRun run = crash("1Axa 1Fxb 2Fxc");
  run.calls_whole_since = run.events[1].time.end + 1;
  EXPECT_THAT(lifetime(run), IsEmpty());
}

TEST_F(Localize, AnUnrecordedUseAfterFreeIsOnlyInferred) {
  const auto findings = find_lifetime_errors(builder_.catalog(), crash("1Axa 1Fxb 2Lmc", "x"));
  ASSERT_THAT(texts(findings), ElementsAre("Fb Rz"));
  EXPECT_EQ(findings[0].evidence, Evidence::kInferred);
}

TEST_F(Localize, ALockInAFreedBlockIsFound) {
  EXPECT_THAT(lifetime(crash("1Axa 1Fxb 2Lxc")), ElementsAre("Fb Lc"));
}

TEST_F(Localize, ADeadlockShowsWhereEachLockWasTaken) {
  AnalyzedRun run = crash("1Lme 1Ume 1Lma 2Lnb");
  run.failure->cycle = {{1, Op::kLock, run.events[3].object, builder_.site('c')},
                        {2, Op::kLock, run.events[2].object, builder_.site('d')}};
  const auto finding = find_deadlock(run);
  ASSERT_TRUE(finding);
  EXPECT_EQ(builder_.text_of(*finding), "La Lb (Lc) (Ld)");
}

TEST_F(Localize, RepeatedFailuresOfOneBugAreOneFinding) {
  runs_.failed = {crash("1Wxa 2Rxb", "x"), crash("1Wxa 3Rxb", "x")};
  add_passing("2Rxb 1Wxa");
  const Analysis analysis = localize(builder_.catalog(), runs_);
  ASSERT_THAT(texts(analysis.findings), ElementsAre("Wa Rb"));
  EXPECT_EQ(analysis.findings[0].standing.failures, 2U);
}

TEST_F(Localize, HarmlessNoiseIsDroppedOnceTheFailureIsExplained) {
  runs_.failed = {crash("3Wnm 4Wno 1Wxa 2Rxb", "x")};
  add_passing("4Wno 3Wnm 2Rxb 1Wxa");
  EXPECT_THAT(texts(localize(builder_.catalog(), runs_).findings), ElementsAre("Wa Rb"));
}

TEST_F(Localize, AnotherBuildIsNoWitness) {
  runs_.failed = {crash("1Wxa 2Rxb", "x")};
  runs_.failed[0].build_id.size = 1;
  add_passing("2Rxb 1Wxa");
  EXPECT_THAT(localize(builder_.catalog(), runs_).findings, IsEmpty());
}

TEST_F(Localize, ThePlanTakesTheFourNearestVariables) {
  runs_.failed = {crash("", "pqrstu")};
  EXPECT_EQ(planned(), "pqrs");
}

TEST_F(Localize, ThePlanWatchesAFarLocalOnlyIfItHasAWriter) {
  runs_.failed = {crash("", "pq")};
  FailureRead& local = runs_.failed[0].inference.reads[1];
  local.target.kind = format::TargetKind::kStack;
  local.distance = 8;
  EXPECT_EQ(planned(), "p");
  local.writers = {builder_.site('a')};
  EXPECT_EQ(planned(), "pq");
}

TEST_F(Localize, ThePlanMovesOnFromVariablesThatWereCleared) {
  runs_.failed = {crash("1Wpa 1Wqa 1Wra 1Wsa 2Rpb", "pqrstu")};
  add_passing("1Wpa 1Wqa 1Wra 1Wsa 2Rpb");
  EXPECT_EQ(planned(), "tupq");
}

TEST_F(Localize, OneOfManyObjectsGetsProbesOnItsReadAndItsWrites) {
  runs_.failed = {crash("", "p")};
  runs_.failed[0].inference.reads[0].one_of_many = true;
  runs_.failed[0].inference.reads[0].writers = {builder_.site('a'), builder_.site('b')};
  EXPECT_EQ(planned(), "p***");
}

TEST(Terminal, ForeignTextCannotControlIt) {
  EXPECT_EQ(report::printable("a\x1b[2Jb\n"), "a [2Jb ");
  EXPECT_EQ(report::fitted("ééééééé", 5), "éé...");
  EXPECT_EQ(report::fitted("é", 3), "é  ");
  EXPECT_EQ(report::shell_quoted("it's here"), "'it'\\''s here'");
}

}  // namespace
}  // namespace ptmon::localizer
