// Recovered data addresses, against those that the stepped instructions really had.

#include "decoder/dump_trace.h"
#include "decoder/replay/shared_cells.h"
#include "tests/machine/machine_test.h"

namespace ptmon::testing {
namespace {

namespace replay = decoder::replay;

struct Tally {
  size_t accesses = 0;  // the program's, outside its own stacks
  size_t known = 0;
};

class RecoveredAddresses : public MachineTest,
                           public ::testing::WithParamInterface<std::tuple<std::string, bool>> {
 protected:
  // The nth access by an instruction in a thread's log is that of its nth step. Where the address
  // is unknown, accesses with the same unknown must still be the right distance apart.
  Tally expect_none_wrong(const decoder::Dump& dump) {
    decoder::Binaries binaries;
    decoder::Catalog catalog;
    decoder::Snapshot snapshot(dump, binaries, catalog);
    const decoder::BranchTrace trace = decoder::DumpTrace(snapshot).decode({});
    const replay::Replay replayed = replay::replay(snapshot, trace, UINT32_MAX);
    std::map<std::pair<uint64_t, uint64_t>, std::deque<uint64_t>> truth;
    for (const auto& [tid, steps] : true_steps()) {
      for (const TrueStep& step : steps) truth[{tid, step.address}].push_back(step.data_address);
    }
    Tally tally;
    std::map<uint32_t, uint64_t> unknowns{{0, 0}};
    int accesses_of_step = 0;
    for (const replay::Access& access : replayed.log.accesses) {
      const x86::Instruction& instruction = replayed.code[access.code].instruction;
      if (access.kind > replay::Access::kWrite || !replay::is_programs(replayed, access) ||
          instruction.memory[1].accesses())
        continue;
      const bool is_last = access.kind == (instruction.store() != nullptr ? replay::Access::kWrite
                                                                          : replay::Access::kRead);
      // A vector is moved as two words.
      const uint64_t skipped = access.size * static_cast<uint64_t>(accesses_of_step);
      if (!is_last || (++accesses_of_step) * access.size < instruction.access()->size) continue;
      accesses_of_step = 0;
      std::deque<uint64_t>& addresses =
          truth[{dump.threads.at(access.thread).head.tid, instruction.address}];
      if (addresses.empty()) throw std::runtime_error("an access that never ran");
      const uint64_t unknown = addresses.front() + skipped - access.address.offset;
      addresses.pop_front();
      EXPECT_EQ(unknowns.try_emplace(access.address.unknown, unknown).first->second, unknown)
          << catalog.position(snapshot.site_at(instruction.address)) << " " << std::hex
          << catalog.site(snapshot.site_at(instruction.address)).offset;
      tally.accesses += access.is_on_own_stack ? 0 : 1;
      tally.known += !access.is_on_own_stack && access.address.is_constant() ? 1 : 0;
    }
    return tally;
  }
};

TEST_P(RecoveredAddresses, AreTheTrueOnes) {
  const auto& [program, is_filtered] = GetParam();
  const Outcome outcome =
      run(monitored_on_machine({subject(program)}, {{"PTMON_PT_FILTER", is_filtered ? program : ""},
                                                    {"LD_BIND_NOW", is_filtered ? "" : "1"}}));
  ASSERT_EQ(outcome.status, 0) << outcome.errors;
  if (refuses_filters(outcome)) GTEST_SKIP() << outcome.errors;
  const Tally tally = expect_none_wrong(only_dump());
  std::cout << tally.known << " of " << tally.accesses << " addresses are known\n";
  EXPECT_GT(tally.accesses, 300U);
  EXPECT_GT(tally.known, tally.accesses / (is_filtered ? 4 : 2));
}

INSTANTIATE_TEST_SUITE_P(Builds, RecoveredAddresses,
                         ::testing::Combine(::testing::Values("pointers.O2", "pointers.O0"),
                                            ::testing::Bool()));

}  // namespace
}  // namespace ptmon::testing
