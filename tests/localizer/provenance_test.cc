// The signs that the provenance method accepts, on made-up records.

#include <gmock/gmock.h>

#include "localizer/methods/provenance/method.h"
#include "tests/support/run_builder.h"

namespace ptmon::localizer {
namespace {

using format::Accessor;
using ::testing::ElementsAre;
using ::testing::IsEmpty;

class LastWriterRecords : public ::testing::Test {
 protected:
  static constexpr uint64_t kField = 0x5000;

  // Thread 1 fails on what it has read from kField at site 'u'.
  LastWriterRecords() : run_(builder_.run("1>2")) {
    run_.failure = Failure{.symptom = "assertion", .detail = "", .thread = 1, .cycle = {}};
    run_.process.failing_thread = 1;
    run_.probes.was_armed = true;
    feed('u', 0);
  }

  void feed(char site, unsigned distance) {
    FailureRead& read = run_.inference.reads.emplace_back();
    read.site = read.instruction = builder_.site(site);
    read.thread = 1;
    read.address = kField;
    read.distance = distance;
    read.location = builder_.location('x');
  }

  LoggedAccess access(uint16_t thread, Op op, char site, uint64_t value) {
    return {.record = {.value = value,
                       .sequence = ++sequence_,
                       .thread = thread,
                       .context = static_cast<uint16_t>(site),
                       .flags = Accessor::kHasValue},
            .op = op,
            .thread = thread,
            .site = builder_.site(site),
            .instruction = builder_.site(site),
            .size = 8};
  }

  LoggedStep& read(char site, uint64_t value, const std::optional<LoggedAccess>& writer = {},
                   uint64_t address = kField) {
    LoggedStep& step = run_.probes.steps.emplace_back(
        LoggedStep{access(1, Op::kRead, site, value), address, builder_.location('x')});
    step.writer = writer;
    return step;
  }

  void check_and_use(uint64_t address = kField) {
    feed('c', 1);
    read('c', 7, {}, address);
    read('u', 0, access(2, Op::kWrite, 'w', 0), address);
  }

  // Two threads' writes to the address have overlapped, and the failing thread has come by since.
  void lose_update_at(uint64_t address) {
    run_.probes.pairs.push_back({access(2, Op::kWrite, 'a', 1), access(3, Op::kWrite, 'b', 1),
                                 address, builder_.location('n'), 1, 1, 1});
    read('k', 1, {}, address).conflict = {0, 2, 3, true};
    read('u', 0);
  }

  std::vector<std::string> findings() {
    std::vector<std::string> texts;
    for (const Finding& finding : find_by_provenance(builder_.catalog(), run_, {}))
      texts.push_back(builder_.text_of(finding));
    return texts;
  }

  testing::RunBuilder builder_;
  AnalyzedRun run_;
  uint32_t sequence_ = 0;
};

TEST_F(LastWriterRecords, ShowAWriteBetweenACheckAndItsUse) {
  check_and_use();
  EXPECT_THAT(findings(), ElementsAre("Rc Ww Ru"));
}

TEST_F(LastWriterRecords, AWriteThatTheCheckHadAlreadySeenIsNoInterruption) {
  feed('c', 1);
  const LoggedAccess write = access(2, Op::kWrite, 'w', 0);
  read('c', 0, write);
  read('u', 0, write);
  EXPECT_THAT(findings(), IsEmpty());
}

TEST_F(LastWriterRecords, ALoopThatPollsIsNotInterrupted) {
  read('u', 7);
  read('u', 0, access(2, Op::kWrite, 'w', 0));
  EXPECT_THAT(findings(), IsEmpty());
}

TEST_F(LastWriterRecords, FromBeforeTheProbesWereTakenOutExplainNothing) {
  check_and_use();
  run_.probes.is_sampled = run_.probes.is_paused = true;
  EXPECT_THAT(findings(), IsEmpty());
}

TEST_F(LastWriterRecords, OfAnotherObjectExplainNothingIfTheFailingOneWasNotCovered) {
  check_and_use(kField + 0x1000);
  run_.probes.is_sampled = true;
  EXPECT_THAT(findings(), IsEmpty());
}

TEST_F(LastWriterRecords, ShowALostUpdateBesideTheFailingField) {
  lose_update_at(kField - 2);
  EXPECT_THAT(findings(), ElementsAre("Wa Wb"));
}

TEST_F(LastWriterRecords, ShowALostUpdateOnTheFailingFieldOfAnotherObject) {
  lose_update_at(kField + 0x1000);
  run_.probes.pairs[0].location = builder_.location('x');
  EXPECT_THAT(findings(), ElementsAre("Wa Wb"));
}

TEST_F(LastWriterRecords, ALostUpdateOnAnotherFieldOfAnotherObjectExplainsNothing) {
  lose_update_at(kField + 0x1000);
  EXPECT_THAT(findings(), IsEmpty());
}

}  // namespace
}  // namespace ptmon::localizer
