#include "tests/support/machine/machine_test.h"

namespace ptmon::testing {
namespace {

class RecoveredAddresses : public MachineTest,
                           public ::testing::WithParamInterface<std::tuple<std::string, bool>> {};

TEST_P(RecoveredAddresses, AreTheTrueOnes) {
  const auto& [program, is_filtered] = GetParam();
  const Outcome outcome =
      run(monitored_on_machine({subject(program)}, {{"PTMON_PT_FILTER", is_filtered ? program : ""},
                                                    {"LD_BIND_NOW", is_filtered ? "" : "1"}}));
  ASSERT_EQ(outcome.status, 0) << outcome.errors;
  if (refuses_filters(outcome)) GTEST_SKIP() << outcome.errors;
  const AddressTally tally = tally_addresses(only_dump(), true_steps());
  EXPECT_THAT(tally.wrong, ::testing::IsEmpty());
  EXPECT_GT(tally.accesses, 300U);
  EXPECT_GT(tally.known, tally.accesses / 2);
}

INSTANTIATE_TEST_SUITE_P(Builds, RecoveredAddresses,
                         ::testing::Combine(::testing::Values("pointers.O2", "pointers.O0"),
                                            ::testing::Bool()));

class Replay : public MachineTest {};

TEST_F(Replay, ClaimsNothingOfWhatItsLimitLeftOut) {
  ASSERT_EQ(run(monitored_on_machine({subject("lost_update.O2"), "rwd"})).status, 0);
  const auto watches_from_start = [](const Timeline& run) {
    return std::count_if(run.watches.begin(), run.watches.end(),
                         [](const Watch& watch) { return watch.from_start; });
  };
  EXPECT_GT(watches_from_start(decoder::Decoder().decode(only_dump())), 0);
  const Timeline cut = decoder::Decoder().decode(only_dump(), {.most_emulated = 4'000});
  EXPECT_LE(cut.address_recovery.instructions, 4'000U);
  EXPECT_GT(cut.address_recovery.accesses, 0U);
  EXPECT_EQ(watches_from_start(cut), 0);
}

}  // namespace
}  // namespace ptmon::testing
