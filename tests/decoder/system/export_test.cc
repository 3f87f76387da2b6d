// Three witnesses of each instruction: the steps, our decoder on the dump, and perf on its export.

#include <random>

#include "decoder/addresses/code_cache.h"
#include "decoder/pt/dump_trace.h"
#include "tests/support/machine/machine_test.h"
#include "tests/support/pt/perf_script.h"

namespace ptmon::testing {
namespace {

using ::testing::HasSubstr;

std::map<uint32_t, Addresses> instructions_by_us(const decoder::Dump& dump) {
  decoder::Binaries binaries;
  Catalog catalog;
  decoder::Snapshot snapshot(dump, binaries, catalog);
  decoder::addresses::CodeCache code(snapshot);
  const BranchTrace trace = decoder::DumpTrace(snapshot).decode({.segment_bytes = 4'096});
  std::map<uint32_t, Addresses> threads;
  for (const Path& path : trace.paths) {
    for (size_t block = 0; block < path.blocks.size(); ++block) {
      uint64_t address = path.blocks[block].address();
      for (unsigned left = path.blocks[block].instructions(); left > 0; --left) {
        threads[path.tid].push_back(address);
        address = code.at(address, path.time_of(block).begin)->next();
      }
    }
  }
  return threads;
}

class Export : public MachineTest {
 protected:
  [[nodiscard]] fs::path recording() const { return scratch() / "perf.data"; }
  [[nodiscard]] Outcome export_dump(Command more = {}) const {
    more.insert(more.begin(), {"export", dumps().at(0), "-o", recording()});
    return run(pt_localize(more));
  }

  // Returns how many of the steps the rings have lost.
  size_t expect_agreement(const Command& program, Environment variables = {}) {
    variables.emplace("LD_BIND_NOW", "1");
    EXPECT_EQ(run(monitored_on_machine(program, variables)).status, 0);
    EXPECT_EQ(export_dump().errors, "");
    auto ours = instructions_by_us(only_dump());
    auto theirs = instructions_by_perf(recording());
    size_t lost = 0;
    EXPECT_GE(true_steps().size(), 2U);
    for (const auto& [tid, steps] : true_steps()) {
      Addresses truth;
      for (const TrueStep& step : steps) truth.push_back(step.address);
      lost += truth.size() - ours[tid].size();
      EXPECT_GT(ours[tid].size(), 500U);
      truth.erase(truth.begin(),
                  truth.end() - static_cast<ptrdiff_t>(std::min(ours[tid].size(), truth.size())));
      EXPECT_EQ(difference(ours[tid], truth), "");
      EXPECT_EQ(difference(theirs[tid], truth), "");
    }
    return lost;
  }
};

TEST_F(Export, AllAgreeThroughSignalsAndJumps) {
  EXPECT_EQ(expect_agreement({subject("pointers.O2")}), 0U);
}

TEST_F(Export, AllAgreeWithNoTimingButTheTsc) {
  devices = broadwell_pt();
  EXPECT_EQ(expect_agreement({subject("pointers.O2")}), 0U);
}

TEST_F(Export, AllAgreeOnTheEndOfARingThatWrapped) {
  EXPECT_GT(
      expect_agreement({subject("phases"), "brief=1", "spin=1500"}, {{"PTMON_PT_RING_KB", "16"}}),
      0U);
  EXPECT_THAT(run(pt_localize({"timeline", dumps()[0]})).output, HasSubstr("overwritten"));
}

TEST_F(Export, AllAgreeInTheVdsoAndInLibrariesThatTookTurnsAtOneAddress) {
  EXPECT_EQ(expect_agreement({subject("phases"), "brief=1", "spin=3",
                              "library=" + subject("libvisited1.so"),
                              "library=" + subject("libvisited2.so")}),
            0U);
  const decoder::Dump dump = only_dump();
  const Addresses decoded = instructions_by_us(dump)[dump.process.pid];
  std::set<uint64_t> library_addresses;
  for (const decoder::Dump::Module& module : dump.modules) {
    if (module.head.unloaded_at != 0) library_addresses.insert(module.head.begin);
    if (module.head.role != format::ModuleRole::kVdso) continue;
    EXPECT_TRUE(std::any_of(decoded.begin(), decoded.end(), [&](uint64_t address) {
      return address >= module.head.begin && address < module.head.end;
    }));
  }
  EXPECT_EQ(library_addresses.size(), 1U);
}

TEST_F(Export, IsReadBackAndReplacesNothingUnasked) {
  ASSERT_EQ(run(monitored_on_machine({subject("phases"), "brief=1"})).status, 0);
  ASSERT_EQ(export_dump().status, 0);
  EXPECT_EQ(fs::status(recording()).permissions(), fs::perms::owner_read | fs::perms::owner_write);
  const Outcome timeline = run(pt_localize({"timeline", recording()}));
  EXPECT_EQ(timeline.errors, "");
  for (const auto& [tid, steps] : true_steps())
    EXPECT_THAT(timeline.output,
                HasSubstr(": " + std::to_string(steps.size()) + " instructions in"));

  const Outcome refused = export_dump();
  EXPECT_EQ(refused.status, 2);
  EXPECT_THAT(refused.errors, HasSubstr("--force"));
  EXPECT_EQ(export_dump({"--force"}).status, 0);
  EXPECT_EQ(run(pt_localize({"export", dumps()[0], dumps()[0], "--force"})).status, 2);
}

TEST_F(Export, OfADumpWithoutATraceSaysWhy) {
  trace_error = EBUSY;
  ASSERT_EQ(run(monitored_on_machine({subject("phases"), "brief=1"})).status, 0);
  const Outcome outcome = export_dump();
  EXPECT_EQ(outcome.status, 2);
  EXPECT_THAT(outcome.errors,
              AllOf(HasSubstr("no Intel PT"), HasSubstr("another tool is using it")));
  EXPECT_FALSE(fs::exists(recording()));
}

TEST_F(Export, ACorruptOrCutTraceGivesAPartialTimeline) {
  ASSERT_NE(
      run(monitored_on_machine({subject("cleared_field.O0"), "cwu"}, {{"PTMON_RECOVER", "off"}}))
          .status,
      0);
  const decoder::Dump whole = only_dump();
  decoder::Decoder decoder;
  std::mt19937_64 random(1);
  const auto damage = [&](auto& record) {
    reinterpret_cast<uint8_t*>(&record)[random() % sizeof record] = static_cast<uint8_t>(random());
  };
  size_t with_accesses = 0;
  for (int round = 0; round < 60; ++round) {
    decoder::Dump dump = whole;
    for (auto& [number, trace] : dump.traces) {
      if (round % 3 == 0) trace.bytes.resize(1 + random() % trace.bytes.size());
      for (int i = 0; i < 4; ++i) damage(trace.bytes[random() % trace.bytes.size()]);
    }
    if (round % 4 == 0) damage(dump.clock[random() % dump.clock.size()]);
    if (round % 2 == 0 && dump.trace_setup) damage(dump.trace_setup->processor);
    damage(dump.creators.at(0).head);
    with_accesses += decoder.decode(dump).address_recovery.accesses > 0 ? 1 : 0;
    EXPECT_FALSE(decoder.export_recording(dump, "vdso").recording.empty());
  }
  EXPECT_GT(with_accesses, 40U);
}

}  // namespace
}  // namespace ptmon::testing
