#include "common/model/interleaving.h"

#include <gtest/gtest.h>

#include <sstream>

namespace ptmon {
namespace {

// "1rx 2wx" is a read of x by thread 1, and then a write by thread 2. The other letters are f for a
// free, s for a signal and t for a wait.
Interleaving interleaving_of(const std::string& words, Pattern pattern = Pattern::kSequence) {
  Interleaving interleaving{pattern, {}};
  std::istringstream input(words);
  for (std::string word; input >> word;) {
    const size_t letter = std::string_view("rwfst").find(word[1]);
    interleaving.accesses.push_back(
        {.op = std::array{Op::kRead, Op::kWrite, Op::kFree, Op::kWrite, Op::kRead}.at(letter),
         .thread = static_cast<ThreadId>(word[0]),
         .location = static_cast<LocationId>(word[2]),
         .original_op =
             std::array{Op::kRead, Op::kWrite, Op::kFree, Op::kSignal, Op::kWait}.at(letter)});
  }
  return interleaving;
}

BugKind kind_of(const std::string& words) { return classify(std::array{interleaving_of(words)}); }

TEST(Classify, ConflictsInOneDirectionAreAWrongOrder) {
  EXPECT_EQ(kind_of("1rx 2wx"), BugKind::kOrderViolation);
  EXPECT_EQ(kind_of("1rx 1ry 2wx 2wy"), BugKind::kOrderViolation);
  EXPECT_EQ(kind_of("1wx 2rx 1rx"), BugKind::kOrderViolation);
}

TEST(Classify, ConflictsInBothDirectionsBreakAnAtomicRegion) {
  for (const char* words : {"1rx 2wx 1rx", "1rx 2wx 1wx", "1wx 2wx 1rx", "1wx 2rx 1wx"})
    EXPECT_EQ(kind_of(words), BugKind::kAtomicityViolation) << words;
  EXPECT_EQ(kind_of("1wx 2rx 2ry 1wy"), BugKind::kMultiVariable);
}

TEST(Classify, AFlagAndItsConditionAreOneVariable) {
  EXPECT_EQ(kind_of("1rx 2wx 2sc 1tc"), BugKind::kAtomicityViolation);
}

TEST(Classify, ADoubleFreeIsTheBugOnlyIfNoRaceLeadsToIt) {
  const Interleaving twice = interleaving_of("1fx 2fx", Pattern::kUseAfterFree);
  EXPECT_EQ(classify(std::array{twice}), BugKind::kMemoryError);
  EXPECT_EQ(classify(std::array{interleaving_of("1ry 2wy"), twice}), BugKind::kOrderViolation);
}

}  // namespace
}  // namespace ptmon
