// What a failed dump holds, from the real library.

#include <algorithm>
#include <sstream>

#include "decoder/dump/dump.h"
#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using decoder::Dump;
using format::LimitKind;
using ::testing::ElementsAre;
using ::testing::Optional;

class Captured : public SystemTest {
 protected:
  void fail_with(Command arguments) {
    arguments.insert(arguments.begin(), subject("captured"));
    take(run(arguments, monitored()), "failed");
  }

  void take(const Outcome& outcome, const std::string& verdict) {
    std::istringstream lines(outcome.output);
    for (uint64_t address = 0; lines >> std::hex >> address;) shown_.push_back(address);
    dump_ = decoder::read_dump(dumps(verdict).at(0));
  }

  [[nodiscard]] std::optional<uint64_t> word_at(uint64_t address) const {
    uint64_t word = 1;
    const size_t size = dump_.read_memory(address, std::as_writable_bytes(std::span(&word, 1)));
    return size == sizeof word ? std::optional(word) : std::nullopt;
  }

  [[nodiscard]] std::optional<Dump::Limit> limit(LimitKind kind) const {
    const auto found = std::find_if(dump_.limits.begin(), dump_.limits.end(),
                                    [&](const Dump::Limit& limit) { return limit.kind == kind; });
    return found != dump_.limits.end() ? std::optional(*found) : std::nullopt;
  }

  [[nodiscard]] bool ring_has(const Dump::PastFree& free) const {
    for (const Dump::EventRun& run : dump_.threads.at(free.thread).runs) {
      for (const format::SyncEvent& event : run.events) {
        if (event.object == free.block && event.site == free.site) return true;
      }
    }
    return false;
  }

  // The frees of some of the blocks that were shown, which the rings have lost.
  [[nodiscard]] std::vector<Dump::PastFree> lost_frees(size_t first, size_t count) const {
    const auto blocks = std::span(shown_).subspan(first, count);
    std::vector<Dump::PastFree> found;
    for (const Dump::PastFree& free : dump_.past_frees) {
      if (std::count(blocks.begin(), blocks.end(), free.block) > 0 && !ring_has(free))
        found.push_back(free);
    }
    return found;
  }

  std::vector<uint64_t> shown_;
  Dump dump_;
};

TEST_F(Captured, FreeDeleteAndAMovingReallocOutlastTheRing) {
  fail_with({"frees"});
  ASSERT_EQ(shown_.size(), 32U);
  const format::Module& program = dump_.modules.at(0).head;
  const format::Thread& thread = dump_.threads.at(3).head;
  for (const size_t first : {0U, 8U, 16U}) {
    const std::vector<Dump::PastFree> frees = lost_frees(first, 8);
    ASSERT_FALSE(frees.empty()) << first;
    EXPECT_EQ(frees[0].thread, thread.number);
    EXPECT_TRUE(frees[0].site > program.begin && frees[0].site < program.end);
    EXPECT_LT(frees[0].not_before, thread.ended_at);
    EXPECT_GT(frees[0].not_after, thread.started_at);
  }
  EXPECT_TRUE(lost_frees(24, 8).empty()) << "a block that realloc left in place was not freed";
}

TEST_F(Captured, ARecoveredDumpHasTheFreesAsTheyWereAtTheFailure) {
  Child child({subject("captured"), "flood"}, monitored({{"PTMON_RECOVER_MS", "60000"}}));
  ASSERT_TRUE(eventually([&] { return child.errors().find("rolled back") != std::string::npos; }));
  child.send("\n");
  take(child.wait(), "recovered");
  EXPECT_THAT(dump_.past_frees,
              ::testing::Contains(::testing::Field(&Dump::PastFree::block, shown_.at(0))));
  for (const Dump::PastFree& free : dump_.past_frees)
    EXPECT_LE(free.not_before, dump_.process.signalled_at);
}

TEST_F(Captured, VariablesAreKeptBeyondALargeRelroAndManyZeros) {
  fail_with({"sparse"});
  EXPECT_THAT(word_at(shown_.at(0)), Optional(0U));
  EXPECT_THAT(word_at(shown_.at(1)), Optional(42U));
  EXPECT_THAT(word_at(shown_.at(2)), Optional(42U));
  EXPECT_FALSE(limit(LimitKind::kDataSegment));
  EXPECT_TRUE(word_at(shown_.at(4))) << "the end of RELRO is kept";
  ASSERT_TRUE(limit(LimitKind::kRelro));
  EXPECT_EQ(limit(LimitKind::kRelro)->kept, 2U << 20);
  EXPECT_GT(limit(LimitKind::kRelro)->wanted, 3U << 20);
  EXPECT_LT(dump_.expanded_bytes, 4U << 20);
}

TEST_F(Captured, ACutDataSegmentIsNamed) {
  fail_with({"dense"});
  EXPECT_THAT(word_at(shown_.at(1)), Optional(42U));
  const auto cut = limit(LimitKind::kDataSegment);
  ASSERT_TRUE(cut);
  EXPECT_EQ(cut->module, dump_.modules.at(0).head.begin);
  EXPECT_GT(cut->kept, 19U << 20);
  EXPECT_LT(cut->kept, cut->wanted);
}

TEST_F(Captured, ACutStackIsNamed) {
  fail_with({"deep"});
  const auto cut = limit(LimitKind::kStack);
  ASSERT_TRUE(cut);
  EXPECT_EQ(cut->thread, 1U);
  EXPECT_EQ(cut->kept, 128U << 10);
  EXPECT_GT(cut->wanted, 200'000U);
}

TEST_F(Captured, ACutAbortMessageIsNamed) {
  fail_with({"wordy"});
  ASSERT_TRUE(limit(LimitKind::kAbortMessage));
  EXPECT_EQ(limit(LimitKind::kAbortMessage)->kept,
            dump_.note(format::NoteKind::kAbortMessage).size());
}

TEST_F(Captured, ForgottenThreadsAreCounted) {
  fail_with({"threads"});
  const auto cut = limit(LimitKind::kEndedThreads);
  ASSERT_TRUE(cut);
  EXPECT_EQ(cut->kept, dump_.threads.size() - 1);
  EXPECT_EQ(cut->wanted, 100U);
  EXPECT_FALSE(limit(LimitKind::kStack));
}

TEST_F(Captured, ArgumentsAreThoseOfTheStart) {
  fail_with({"--port", "", "two words"});
  EXPECT_THAT(dump_.arguments, ElementsAre(subject("captured"), "--port", "", "two words"));
  EXPECT_EQ(dump_.arguments_left_out, 0U);
}

TEST_F(Captured, ALongCommandLineLosesWholeArgumentsFromItsEnd) {
  fail_with({"first", std::string(20'000, 'a'), "last"});
  EXPECT_THAT(dump_.arguments, ElementsAre(subject("captured"), "first"));
  EXPECT_EQ(dump_.arguments_left_out, 2U);
}

TEST_F(Captured, ThreadsHaveTheirLatestNames) {
  fail_with({"names"});
  EXPECT_EQ(dump_.threads.at(1).name, "renamed main");
  EXPECT_EQ(dump_.threads.at(3).name, "by itself");
}

}  // namespace
}  // namespace ptmon::testing
