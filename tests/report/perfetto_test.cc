#include <gmock/gmock.h>

#include <random>

#include "common/error.h"
#include "report/report.h"
#include "tests/support/perfetto_trace.h"
#include "tests/support/run_builder.h"

namespace ptmon::testing {
namespace {

using localizer::access_of;
using ptmon::Access;
using ::testing::Contains;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::SizeIs;
using ::testing::ThrowsMessage;

class Perfetto : public ::testing::Test, protected RunBuilder {
 protected:
  PerfettoTrace drawn(const AnalyzedRun& timeline) {
    return PerfettoTrace(report::timeline_as_perfetto(catalog(), timeline));
  }

  PerfettoTrace reported() {
    return PerfettoTrace(report::report_as_perfetto({catalog(), runs_, analysis_, "dumps"}));
  }

  AnalyzedRun& add_failed(const std::string& words, ThreadId failing) {
    AnalyzedRun& failed = runs_.failed.emplace_back(run(words));
    failed.dump = "dump " + std::to_string(runs_.failed.size());
    Failure& failure = failed.failure.emplace();
    failure.symptom = "SIGSEGV";
    failure.thread = failing;
    failure.site = site('z');
    return failed;
  }

  void add_finding(const AnalyzedRun& failed, std::vector<Access> accesses) {
    ptmon::Finding& finding = analysis_.findings.emplace_back();
    finding.methods = {Method::kAccessPairs};
    finding.dump = failed.dump;
    finding.accesses = std::move(accesses);
  }

 private:
  localizer::Runs runs_;
  localizer::Analysis analysis_;
};

Path path_of(uint32_t tid, Interval time) {
  Path path;
  path.tid = tid;
  path.time = time;
  path.instructions = 7;
  path.blocks = {{0x400000, 3}, {0x400020, 4}};
  return path;
}

TEST_F(Perfetto, ShowsEachEventOnItsThreadsTrack) {
  AnalyzedRun timeline = run("1>2 1Lma 1Wxb 1Umc 2Rxd");
  timeline.process.started_at = 500;
  timeline.threads = {{1, 70, "main", false, 0, {}}, {2, 71, "", false, 9, {}}};
  const PerfettoTrace trace = drawn(timeline);
  EXPECT_THAT(trace.tracks(), ElementsAre("Run", "T1 main", "T2"));
  EXPECT_THAT(trace.names_on("T1 main"), ElementsAre("create T2", "lock m", "write x", "unlock m"));
  const TraceSlice read = trace.slices("event").back();
  EXPECT_EQ(read.begin, 4500);
  EXPECT_EQ(read.args, nlohmann::json({{"position", "program.c:4"},
                                       {"function", "d"},
                                       {"provenance", "watchpoint"},
                                       {"address", "0x78000"},
                                       {"begin_ns", 4490},
                                       {"end_ns", 4500}}));
  EXPECT_EQ(trace.slices("run").at(0).args["calls_overwritten"], nlohmann::json({{"T2", 9}}));
}

TEST_F(Perfetto, JoinsPairsAndSaysWhichAreExact) {
  AnalyzedRun timeline = run("3Rxa 1Wxb 2Rxc 1Wyd 1Rye 2Wyf");
  timeline.events[5].time.begin = timeline.events[4].time.begin;
  EXPECT_THAT(drawn(timeline).arrows("pair"), ElementsAre("T3 read x -> T1 write x: exact pair",
                                                          "T1 write x -> T2 read x: exact pair",
                                                          "T1 read y -> T2 write y: inexact pair"));
}

TEST_F(Perfetto, KeepsEventsThatShareAnIntervalInsideIt) {
  AnalyzedRun timeline = run("1Lma 1Umb 1Lnc 1Und");
  for (Event& event : timeline.events) event.time = {1000, 2000};
  const PerfettoTrace trace = drawn(timeline);
  EXPECT_THAT(trace.names_on("T1"), ElementsAre("lock m", "unlock m", "lock n", "unlock n"));
  for (const TraceSlice& slice : trace.slices("event"))
    EXPECT_TRUE(slice.begin >= 1000 && slice.begin <= 2000) << slice.begin;
}

// With no clock at all, in a young process, and in one that has run for years.
TEST_F(Perfetto, LosesNothingToCrowdedIntervals) {
  std::mt19937 random(1);
  std::string words;
  for (int i = 0; i < 300; ++i) words += std::to_string(1 + random() % 3) + "WR"[i % 2] + "xa ";
  AnalyzedRun timeline = run(words);
  const size_t pairs = drawn(timeline).arrows("pair").size();
  ASSERT_GT(pairs, 100U);
  for (const uint64_t start : {uint64_t{0}, uint64_t{10'000}, uint64_t{1} << 57}) {
    uint64_t end = start;
    for (Event& event : timeline.events) {
      if (start != 0) end += random() % 3;
      event.time = {end - std::min<uint64_t>(end, random() % 50), end};
    }
    const PerfettoTrace trace = drawn(timeline);
    EXPECT_THAT(trace.slices("event"), SizeIs(300));
    EXPECT_THAT(trace.arrows("pair"), SizeIs(pairs));
  }
}

TEST_F(Perfetto, BoundsArrowsButKeepsARarePair) {
  std::string words = "1Wya 2Ryb ";
  for (size_t i = 0; i < report::kMostPairArrows / 2 + 50; ++i) words += "1Wxc 2Wxd ";
  const AnalyzedRun timeline = run(words);
  const PerfettoTrace trace = drawn(timeline);
  EXPECT_EQ(trace.slices("event").size(), timeline.events.size());
  const std::vector<std::string> arrows = trace.arrows("pair");
  EXPECT_EQ(arrows.size(), report::kMostPairArrows);
  EXPECT_EQ(arrows.front(), "T1 write y -> T2 read y: exact pair");
  EXPECT_THAT(trace.names_on("Run"), ElementsAre("live, with arrows for 10000 of 10100 pairs"));
}

TEST_F(Perfetto, ShowsEveryGapBesideThePaths) {
  AnalyzedRun timeline = run("1Wxa 1Wxa 1Wxa");
  timeline.threads = {{1, 70, "", false, 0, {}}};
  BranchTrace& branches = timeline.trace.emplace();
  branches.paths = {path_of(70, {100, 2000}), path_of(70, {1900, format::kForever})};
  branches.gaps = {{70, {0, 100}, GapCause::kOverwritten},
                   {70, {1500, 2000}, GapCause::kNoCode, 0x7000},
                   {70, {1600, 1600}, GapCause::kOverflow},
                   {70, {3000, format::kForever}, GapCause::kLost},
                   {99, {format::kForever, format::kForever}, GapCause::kCorrupt}};
  const PerfettoTrace trace = drawn(timeline);
  EXPECT_THAT(trace.names_on("T1 PT paths"), ElementsAre("path", "path"));
  EXPECT_THAT(trace.names_on("T1 PT gaps"),
              ElementsAre("gap: overwritten", "gap: no-code", "gap: overflow", "gap: lost"));
  EXPECT_THAT(trace.names_on("tid 99 PT gaps"), ElementsAre("gap: corrupt"));
  const std::vector<TraceSlice> gaps = trace.slices("gap");
  EXPECT_EQ(std::pair(gaps[1].begin, gaps[1].end), std::pair(1500L, 2000L));
  EXPECT_EQ(gaps[1].args["address"], "0x7000");
  EXPECT_EQ(gaps[3].end, 4000);
  EXPECT_EQ(gaps[3].args["end_ns"], "unknown");
  EXPECT_EQ(trace.slices("path").at(1).args["begin_ns"], 1900);
}

TEST_F(Perfetto, ShowsSamples) {
  AnalyzedRun timeline;
  timeline.samples = {{.time = 900, .instruction = 0x10, .thread = 1},
                      {.time = 900, .instruction = 0x20, .address = 0x80, .thread = 1},
                      {5, 0x30, 0x88, 41, 1, site('a'), true, true}};
  const PerfettoTrace trace = drawn(timeline);
  EXPECT_THAT(trace.names_on("T1 samples"),
              ElementsAre("contended sample: write", "sample", "sample: read"));
  EXPECT_EQ(trace.slices("sample").at(0).args["weight"], 41);
}

TEST_F(Perfetto, TakesOddNamesAndNumbers) {
  AnalyzedRun timeline = run("1Wxa 2Wya");
  timeline.program = "caf\xe9";
  timeline.threads = {{1, 70, "a\xff\"\n", false, 0, {}}, {2, 70, "same tid", false, 0, {}}};
  timeline.objects[1] = {};
  const PerfettoTrace trace = drawn(timeline);
  EXPECT_THAT(trace.names_on("T1 a\uFFFD\"\n"), ElementsAre("write x"));
  EXPECT_THAT(trace.names_on("T2 same tid"), ElementsAre("write an unknown address"));
  EXPECT_FALSE(trace.slices("event").at(1).args.contains("address"));
  EXPECT_THAT(drawn({}).tracks(), ElementsAre("Run"));
}

TEST_F(Perfetto, PutsTheFailureAfterItsThreadsLastCall) {
  AnalyzedRun& failed = add_failed("1Lma", 1);
  failed.process.signalled_at = 1500;
  failed.events[0].time.end = failed.process.dumped_at;
  const PerfettoTrace trace = drawn(failed);
  EXPECT_THAT(trace.names_on("T1"), ElementsAre("lock m", "failure: SIGSEGV"));
  EXPECT_EQ(trace.slices("failure").at(0).args["time_ns"], 1500);
  EXPECT_THAT(drawn(add_failed("1Lma", 0)).names_on("Process"), ElementsAre("failure: SIGSEGV"));
}

TEST_F(Perfetto, MarksTheTopFindingInItsOwnRun) {
  const AnalyzedRun& failed = add_failed("2Rxa 2Rxa 1Wxb 2Rxc", 2);
  add_finding(failed, {access_of(failed, failed.events[1]), access_of(failed, failed.events[2]),
                       access_of(failed, failed.events[3])});
  const AnalyzedRun& later = add_failed("1Wya", 1);
  add_finding(later, {access_of(later, later.events[0])});
  const PerfettoTrace trace = reported();
  EXPECT_THAT(trace.names_on("T2"),
              ElementsAre("read x", "[1/3] read x", "[3/3] read x", "failure: SIGSEGV"));
  EXPECT_THAT(trace.arrows("finding"),
              ElementsAre("T2 [1/3] read x -> T1 [2/3] write x: failing order",
                          "T1 [2/3] write x -> T2 [3/3] read x: failing order"));
  EXPECT_THAT(trace.names_on("Finding"), ElementsAre("order-violation on x"));
}

TEST_F(Perfetto, AddsAccessesThatWereNotRecordedOrNeverRan) {
  const AnalyzedRun& failed = add_failed("1Lma", 1);
  add_finding(failed,
              {{Op::kRead, 1, site('b'), location('x'), failed.process.dumped_at},
               {Op::kWrite, 5, site('c'), location('x'), format::kForever, false, Op::kWrite}});
  const PerfettoTrace trace = reported();
  EXPECT_THAT(trace.names_on("T1"), ElementsAre("lock m", "[1/2] read x", "failure: SIGSEGV"));
  EXPECT_THAT(trace.arrows("finding"),
              ElementsAre("T1 [1/2] read x -> T5 [2/2] write x (never ran): failing order"));
  EXPECT_GT(trace.slices("finding").at(1).begin, trace.slices("failure").at(0).end);
}

TEST_F(Perfetto, KeepsTheFailingOrderWhereIntervalsEndInAnother) {
  AnalyzedRun& failed = add_failed("2Fxa 1Lmb 1Fxc 1Umd", 2);
  for (Event& event : failed.events) event.time.begin = 0;
  add_finding(failed, {access_of(failed, failed.events[2]), access_of(failed, failed.events[0])});
  const PerfettoTrace trace = reported();
  EXPECT_THAT(trace.arrows("finding"),
              ElementsAre("T1 [1/2] free x -> T2 [2/2] free x: failing order"));
  EXPECT_THAT(trace.names_on("T1"), ElementsAre("lock m", "[1/2] free x", "unlock m"));
}

TEST_F(Perfetto, ShowsTheLatestFailedRunWithoutAFinding) {
  EXPECT_THAT([&] { reported(); }, ThrowsMessage<Error>(HasSubstr("no run in dumps has failed")));
  add_failed("1Wxa", 1);
  add_failed("1Wya", 1);
  const PerfettoTrace trace = reported();
  EXPECT_THAT(trace.names_on("T1"), Contains("write y"));
  EXPECT_THAT(trace.slices("finding"), IsEmpty());
}

}  // namespace
}  // namespace ptmon::testing
