// The first-failure method on made-up accesses. Thread 2 fails.

#include <gmock/gmock.h>

#include <set>

#include "collector/state/blocking_log.h"
#include "localizer/methods/first_failure/method.h"
#include "localizer/ranking/ranking.h"

namespace ptmon::localizer {
namespace {

using ::testing::ElementsAre;
using ::testing::IsEmpty;

class Inferred : public ::testing::Test {
 protected:
  Inferred() {
    run.process.cause = format::Cause::kSignal;
    run.process.dumped_at = 1000;
    run.failure.emplace().thread = 2;
  }

  // Its line is also its time, and its step.
  InferredAccess at(uint32_t line, ThreadId thread, Op op, std::optional<uint64_t> value = {}) {
    const SiteId site =
        catalog.add_site({{}, line, "program", "function", "file.c", static_cast<int>(line), true});
    return {.op = op,
            .thread = thread,
            .site = site,
            .instruction = site,
            .time = {uint64_t{line} * 10, uint64_t{line} * 10 + 5},
            .step = line,
            .order = line,
            .context = line,
            .value = value,
            .call_pair = {site}};
  }
  InferredAccess read(uint32_t line) { return at(line, 2, Op::kRead); }
  InferredAccess own(uint32_t line) { return at(line, 2, Op::kWrite); }
  InferredAccess other(uint32_t line, std::optional<uint64_t> value = {}) {
    return at(line, 1, Op::kWrite, value);
  }
  InferredAccess unrun(uint32_t line, std::optional<uint64_t> value = {}) {
    InferredAccess write = other(line, value);
    write.certainty = Certainty::kNotYet;
    write.time = {1000, format::kForever};
    return write;
  }

  void variable(const std::vector<InferredAccess>& reads, std::vector<InferredAccess> writes,
                uint8_t guards = 0) {
    std::vector<SliceVariable>& all = run.inference.variables;
    const LocationId location = catalog.location({}, std::to_string(all.size()));
    all.push_back({.location = location,
                   .address = 0x10000 + 8 * all.size(),
                   .value_at_dump = 0,
                   .writes = std::move(writes)});
    for (const InferredAccess& access : reads)
      all.back().reads.push_back({.access = access, .distance = guards, .guards = guards});
  }

  std::vector<Finding> findings() { return find_from_first_failure(catalog, run, healthy); }

  std::pair<BugKind, std::vector<int>> top() {
    const Finding finding = findings().at(0);
    std::vector<int> lines;
    for (const Access& access : finding.accesses) lines.push_back(catalog.site(access.site).line);
    return {finding.kind(), lines};
  }

  static auto is(BugKind kind, std::vector<int> lines) { return std::pair(kind, std::move(lines)); }

  Catalog catalog;
  AnalyzedRun run;
  std::vector<std::shared_ptr<const AnalyzedRun>> healthy;
};

TEST_F(Inferred, Row1AWriteThatCameTooEarly) {
  variable({read(2)}, {other(1, 0)});
  EXPECT_EQ(top(), is(BugKind::kOrderViolation, {1, 2}));
}

TEST_F(Inferred, TheLogSaysWhyEachOtherCandidateWasDropped) {
  InferredAccess elsewhere = other(1);
  elsewhere.thread = 3;
  elsewhere.match = AliasMatch::kOtherObject;
  InferredAccess in_library = other(2, 0);
  in_library.thread = 4;
  in_library.site = catalog.add_site({{}, 99, "libc.so.6", "memset", "", 0, false});
  in_library.time = {10, 45};
  InferredAccess write = other(3, 0);
  write.time = {10, 45};
  elsewhere.time = {10, 45};
  variable({read(5)}, {elsewhere, in_library, write});
  const DecisionLog log = DecisionLog::switched_on();
  const std::vector<Finding> found = find_from_first_failure(catalog, run, healthy, log);
  std::set<ThreadId> writers;
  for (const Finding& finding : found) writers.insert(finding.accesses[0].thread);
  for (const Decision& decision : log.decisions()) {
    const ThreadId writer = decision.candidate.deduction.value().write.thread;
    writers.insert(writer);
    EXPECT_EQ(decision.fate == Fate::kOutsideProgram, writer == 4);
  }
  EXPECT_THAT(writers, ::testing::ElementsAre(1, 3, 4));
}

TEST_F(Inferred, AConstructorsWriteDoesNotRaceWithAnUnguardedWalkOfAContainer) {
  for (const char* function : {"List::add", "List::List"}) {
    run.inference.variables.clear();
    InferredAccess look = read(3);
    InferredAccess change = own(2);
    look.holds_guard = change.holds_guard = true;
    change.site =
        catalog.add_site({{}, strlen(function) + 100, "program", function, "file.c", 2, true});
    variable({look}, {change});
    SliceVariable& list = run.inference.variables[0];
    list.is_container = true;
    list.discipline = {.guard = "lock", .guarded = 3, .total = 4, .is_established = true};
    list.in_code = {at(1, 1, Op::kRead)};
    list.in_code[0].stack = {list.in_code[0].site};
    EXPECT_EQ(findings().size(), function == std::string_view("List::add") ? 1U : 0U) << function;
  }
}

TEST_F(Inferred, Row2AWriteThatHasNotRun) {
  variable({read(1)}, {unrun(2, 7)});
  EXPECT_EQ(top(), is(BugKind::kOrderViolation, {1, 2}));
  EXPECT_FALSE(findings()[0].accesses[1].executed);
}

TEST_F(Inferred, Row3AWriteThatWasOverwritten) {
  variable({read(3)}, {other(1, 7), own(2)});
  EXPECT_EQ(top(), is(BugKind::kOrderViolation, {1, 2, 3}));
}

TEST_F(Inferred, Row4AWriteBetweenAWriteAndARead) {
  variable({read(3)}, {own(1), other(2, 0)});
  EXPECT_EQ(top(), is(BugKind::kAtomicityViolation, {1, 2, 3}));
}

TEST_F(Inferred, Row5ALostUpdate) {
  variable({read(1)}, {other(2), own(3)});
  EXPECT_EQ(top(), is(BugKind::kAtomicityViolation, {1, 2, 3}));
}

TEST_F(Inferred, Row6AWriteBetweenTwoReads) {
  variable({read(3), read(1)}, {other(2, 0)});
  EXPECT_EQ(top(), is(BugKind::kAtomicityViolation, {1, 2, 3}));
}

TEST_F(Inferred, Row7AReadBetweenTwoWrites) {
  variable({read(2)}, {other(1, 0), unrun(3, 7)});
  EXPECT_EQ(top(), is(BugKind::kAtomicityViolation, {1, 2, 3}));
}

TEST_F(Inferred, Row10OneOfTwoChangesWasSeen) {
  variable({read(2)}, {other(1)});
  variable({read(3)}, {unrun(4)});
  EXPECT_EQ(top(), is(BugKind::kMultiVariable, {1, 2, 3, 4}));
  EXPECT_EQ(findings().size(), 1U);
}

TEST_F(Inferred, OneCriticalSectionLetsNoWriteIn) {
  std::vector accesses{read(1), other(2), own(3)};
  for (InferredAccess& access : accesses) access.locks = {{.address = 1, .section = access.thread}};
  variable({accesses[0]}, {accesses[1], accesses[2]});
  EXPECT_THAT(findings(), IsEmpty());
}

TEST_F(Inferred, ALockOrdersAccessesThatTimeDoesNot) {
  InferredAccess seen = read(2);
  InferredAccess write = other(1);
  seen.time = write.time = {0, 900};
  EXPECT_FALSE(first_failure::precedes(write, seen));
  write.locks = {{.address = 1, .taken_by = 800, .kept_until = 0}};
  seen.locks = {{.address = 1, .taken_by = 900}};
  EXPECT_TRUE(first_failure::precedes(write, seen));
  EXPECT_FALSE(first_failure::precedes(seen, write));
}

TEST_F(Inferred, AWriteOfAnotherValueIsNotWhatWasRead) {
  InferredAccess seen = read(3);
  seen.value = 0;
  variable({seen}, {other(2, 7)});
  EXPECT_THAT(findings(), IsEmpty());
}

TEST_F(Inferred, AWriteOfTheSameValueIsNotWhatWasMissing) {
  variable({read(1)}, {unrun(2, 0)});
  EXPECT_THAT(findings(), IsEmpty());
}

TEST_F(Inferred, AStopFlagAroundTheFailureIsNoCause) {
  variable({read(1)}, {unrun(2, 1)}, 1);
  EXPECT_THAT(findings(), IsEmpty());
}

TEST_F(Inferred, AHealthyRunBreaksATie) {
  std::vector writes{other(1, 0), at(2, 3, Op::kWrite, 0)};
  writes[0].time = writes[1].time;
  const InferredAccess seen = read(3);
  variable({seen}, writes);
  ASSERT_EQ(findings().size(), 2U);
  EXPECT_TRUE(findings()[0].standing.is_tied && findings()[1].standing.is_tied);

  AnalyzedRun passed;
  passed.inference.call_pairs = {
      {writes[0].call_pair, {1, 1}}, {seen.call_pair, {2, 2}}, {writes[1].call_pair, {3, 3}}};
  healthy.push_back(std::make_shared<const AnalyzedRun>(passed));
  EXPECT_EQ(top(), is(BugKind::kOrderViolation, {2, 3}));
  EXPECT_FALSE(findings()[0].standing.is_tied);
}

TEST_F(Inferred, AnObservedFailureSettlesItsGroupAndNoOther) {
  variable({read(2)}, {other(1, 0)});
  Finding observed;
  observed.accesses = {{Op::kWrite, 1, other(8).site}, {Op::kRead, 2, read(9).site}};
  const auto evidence = [&](const std::vector<Group>& groups) {
    std::vector<Evidence> all;
    for (const Finding& finding : rank_across_failures(catalog, {findings(), {observed}}, groups))
      all.push_back(finding.evidence);
    return all;
  };
  EXPECT_THAT(evidence({{{0, 1}}}), ElementsAre(Evidence::kObserved));
  EXPECT_THAT(evidence({{{0}}, {{1}}}), ElementsAre(Evidence::kObserved, Evidence::kInferred));
}

TEST(BlockingLog, ThinsPollsOnlyInAStorm) {
  collector::BlockingLog log;
  uint64_t time = 0;
  const auto logged_of = [&](int polls, uint64_t nanoseconds_apart) {
    int logged = 0;
    for (; polls > 0; --polls, time += nanoseconds_apart) {
      if (log.skips_poll()) continue;
      log.pay_for_poll(time);
      ++logged;
    }
    return logged;
  };
  EXPECT_EQ(logged_of(1000, 2'000'000), 1000);
  EXPECT_EQ(logged_of(200, 1000), 200);
  EXPECT_LT(logged_of(100'000, 10'000), 1000);
  time += 100'000'000;
  log.log_next_poll();
  EXPECT_EQ(logged_of(100, 10'000'000), 100);
}

TEST(BlockingLog, KeepsTheFirstAndTheLatestOfAPollingLoop) {
  collector::BlockingLog log;
  log.enter(1, 0, 10);
  for (uint64_t time = 20; time <= 900; ++time) log.enter(2, 5, time);
  std::array<format::BlockingCall, collector::BlockingLog::kCapacity> storage{};
  std::span<format::BlockingCall> calls = storage;
  EXPECT_EQ(log.copy(calls), 0U);
  const auto entered = [](uint64_t time) {
    return ::testing::Field(&format::BlockingCall::entered, time);
  };
  EXPECT_THAT(std::vector(calls.begin(), calls.end()),
              ElementsAre(entered(10), entered(20), entered(900)));

  for (uint64_t sequence = 6; sequence < 106; ++sequence) log.enter(2, sequence, sequence);
  calls = storage;
  const uint64_t lost = log.copy(calls);
  EXPECT_EQ(lost + calls.size(), 103U);
  EXPECT_EQ(calls.back().sequence, 105U);
}

}  // namespace
}  // namespace ptmon::localizer
