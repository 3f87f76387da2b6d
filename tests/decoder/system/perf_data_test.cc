#include <linux/perf_event.h>

#include <fstream>
#include <nlohmann/json.hpp>
#include <random>

#include "common/error.h"
#include "decoder/decoder.h"
#include "tests/support/pt/perf_script.h"
#include "tests/support/pt/traced_run.h"
#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using nlohmann::json;
using ::testing::HasSubstr;

Timeline import(const std::string& contents) {
  return decoder::Decoder().decode(
      decoder::perf::parse_recording("perf.data", format::bytes_of(contents)));
}

class PerfData : public SystemTest {
 protected:
  [[nodiscard]] std::string save(const std::string& contents) const {
    const fs::path path = scratch() / "perf.data";
    std::ofstream(path, std::ios::binary) << contents;
    return path;
  }

  [[nodiscard]] std::map<uint32_t, Addresses> decode_with_perf(const std::string& contents) const {
    return instructions_by_perf(save(contents));
  }

  static json timeline_of(const std::string& file) {
    const Outcome outcome = run(pt_localize({"timeline", file, "--format", "json"}));
    EXPECT_EQ(outcome.status, 0) << outcome.errors;
    return json::parse(outcome.output);
  }

  // From src/quipper/testdata of google/perf_data_converter.
  static std::string recording(const std::string& name) { return PTMON_RECORDINGS "/" + name; }
};

TEST_F(PerfData, OurDecoderPerfAndTheStepsAgreeOnEveryInstruction) {
  for (const bool is_per_cpu : {false, true}) {
    const std::string file = perf_file_of(
        stepped(),
        simulate(stepped(),
                 {.is_per_cpu = is_per_cpu,
                  .packets = {.cycles_per_cyc = is_per_cpu ? std::nullopt : std::optional(64),
                              .defers_tips = !is_per_cpu}}));
    const BranchTrace ours = import(file).trace.value_or(BranchTrace());
    auto theirs = decode_with_perf(file);
    for (const auto& [tid, steps] : stepped().steps) {
      EXPECT_EQ(difference(instructions_of(ours, tid).addresses, steps), "") << is_per_cpu;
      EXPECT_EQ(difference(theirs[tid], steps), "") << is_per_cpu;
    }
  }
}

TEST_F(PerfData, TheyAgreeOnTheEndOfARingThatWrapped) {
  const std::string file = perf_file_of(stepped(), simulate(stepped(), {.ring_bytes = 1'501}));
  const BranchTrace ours = import(file).trace.value_or(BranchTrace());
  auto theirs = decode_with_perf(file);
  for (const auto& [tid, steps] : stepped().steps) {
    const Addresses decoded = instructions_of(ours, tid).addresses;
    ASSERT_GT(decoded.size(), 1'000U);
    ASSERT_LT(decoded.size(), steps.size());
    EXPECT_TRUE(std::equal(decoded.rbegin(), decoded.rend(), steps.rbegin()));
    EXPECT_EQ(difference(theirs[tid], decoded), "");
  }
}

TEST_F(PerfData, JoinsThePiecesOfARingInThePipedForm) {
  const std::string file =
      perf_file_of(stepped(), simulate(stepped(), {}), {.is_piped = true, .piece_bytes = 301});
  const BranchTrace ours = import(file).trace.value_or(BranchTrace());
  for (const auto& [tid, steps] : stepped().steps)
    EXPECT_EQ(difference(instructions_of(ours, tid).addresses, steps), "");

  Command command = pt_localize({"timeline", "-"});
  command.insert(command.begin(), {"/bin/sh", "-c", R"(cat "$0" | "$@")", save(file)});
  const Outcome outcome = run(command);
  EXPECT_EQ(outcome.status, 0) << outcome.errors;
  EXPECT_THAT(outcome.output, HasSubstr(std::to_string(stepped().steps.at(stepped().pid).size()) +
                                        " instructions in"));
}

TEST_F(PerfData, CountsWhatTwoSnapshotsShareOnce) {
  const std::string file = perf_file_of(stepped(), simulate(stepped(), {}),
                                        {.piece_bytes = 1'200, .overlap_bytes = 600});
  const BranchTrace ours = import(file).trace.value_or(BranchTrace());
  for (const auto& [tid, steps] : stepped().steps)
    EXPECT_EQ(difference(instructions_of(ours, tid).addresses, steps), "");
}

TEST_F(PerfData, ShowsALostPieceAsAGap) {
  const Simulation simulation = simulate(stepped(), {});
  const std::string file =
      perf_file_of(stepped(), simulation, {.piece_bytes = 600, .lost_piece = 1});
  const BranchTrace ours = import(file).trace.value_or(BranchTrace());
  ASSERT_EQ(ours.gaps.size(), stepped().steps.size());
  for (const Gap& gap : ours.gaps) {
    const Addresses decoded = instructions_of(ours, gap.tid).addresses;
    const Addresses& steps = stepped().steps.at(gap.tid);
    ASSERT_LT(decoded.size(), steps.size());
    const auto first_lost =
        std::mismatch(decoded.begin(), decoded.end(), steps.begin()).first - decoded.begin();
    const size_t middle = static_cast<size_t>(first_lost) + (steps.size() - decoded.size()) / 2;
    EXPECT_EQ(gap.cause, GapCause::kLost);
    EXPECT_TRUE(gap.time.contains(simulation.times.at(gap.tid)[middle]));
    EXPECT_GT(gap.time.begin, simulation.times.at(gap.tid)[0]);
  }
}

TEST_F(PerfData, MemorySamplesBecomeAccessesWithLinesAndVariables) {
  const decoder::pt::Mapping& program = stepped().mappings[0];
  const auto store =
      std::find_if(stepped().code.begin(), stepped().code.end(), [&](const auto& entry) {
        const x86::MemoryOperand* operand = entry.second.store();
        return entry.first - program.address < program.size && operand != nullptr &&
               operand->is_absolute();
      });
  ASSERT_NE(store, stepped().code.end());
  const MemorySample sample{store->first,
                            static_cast<uint64_t>(store->second.store()->displacement), 321,
                            PERF_MEM_S(OP, STORE) | PERF_MEM_S(SNOOP, HITM)};
  const json timeline =
      timeline_of(save(perf_file_of(stepped(), simulate(stepped(), {}), {.samples = {sample}})));
  ASSERT_EQ(timeline["samples"].size(), 1U);
  EXPECT_EQ(timeline["samples"][0]["weight"], 321);
  EXPECT_EQ(timeline["samples"][0]["contended"], true);
  ASSERT_EQ(timeline["events"].size(), 1U);
  EXPECT_EQ(timeline["events"][0]["op"], "write");
  EXPECT_THAT(timeline["events"][0].dump(), AllOf(HasSubstr("branchy.c"), HasSubstr("\"total\"")));
}

TEST_F(PerfData, ListsTheBinariesThatItLacks) {
  SteppedRun moved = stepped();
  moved.mappings[0].file = scratch() / "gone";
  const json timeline = timeline_of(save(perf_file_of(moved, simulate(moved, {}))));
  EXPECT_EQ(timeline["missing_binaries"], json::array({moved.mappings[0].file}));
  EXPECT_EQ(timeline["trace"]["threads"][0]["gaps"][0]["cause"], "no-code");
}

TEST_F(PerfData, ReadsWhatPerfRecordsHereEvenOfAProgramThatIsGone) {
  const std::string program = scratch() / "shell";
  const std::string file = scratch() / "recorded.data";
  const Environment home{{"HOME", scratch()}};
  fs::copy_file("/bin/sh", program);
  const Outcome recorded = run({"/usr/bin/perf", "record", "-g", "-e", "cpu-clock:u", "-o", file,
                                program, "-c", "i=0; while [ $i -lt 50000 ]; do i=$((i+1)); done"},
                               home);
  if (recorded.status != 0) GTEST_SKIP() << "perf cannot record: " << recorded.errors;
  std::istringstream lines(
      run({"/usr/bin/perf", "script", "-G", "-i", file, "-F", "ip"}, home).output);
  std::vector<std::string> theirs;
  for (std::string address; lines >> address;) theirs.push_back("0x" + address);
  fs::remove(program);

  const json timeline =
      json::parse(run(pt_localize({"timeline", file, "--format", "json"}), home).output);
  std::vector<std::string> ours;
  for (const json& sample : timeline["samples"]) ours.push_back(sample["instruction"]);
  EXPECT_FALSE(ours.empty());
  EXPECT_EQ(ours, theirs);
  EXPECT_EQ(timeline["missing_binaries"], json::array());
}

TEST_F(PerfData, ACutFileGivesWhatItHasAndAWarning) {
  const std::string file = perf_file_of(stepped(), simulate(stepped(), {}));
  const Outcome partial = run(pt_localize({"timeline", save(file.substr(0, file.size() - 1'000))}));
  EXPECT_EQ(partial.status, 0);
  EXPECT_THAT(partial.errors, HasSubstr("cut short"));
  EXPECT_THAT(partial.output, HasSubstr("instructions in"));
  const Outcome refused = run(pt_localize({"timeline", save(file.substr(0, 50))}));
  EXPECT_EQ(refused.status, 2);
  EXPECT_THAT(refused.errors, HasSubstr("Copy it again"));
}

TEST_F(PerfData, ACorruptFileGivesATimelineOrAnError) {
  std::mt19937 random(1);
  int opened = 0;
  int refused = 0;
  for (unsigned round = 0; round < 4; ++round) {
    const std::string whole = perf_file_of(
        stepped(), simulate(stepped(), {.is_per_cpu = (round & 1) != 0, .ring_bytes = 600}),
        {.is_piped = round > 1,
         .piece_bytes = 250,
         .samples = {{stepped().code.begin()->first, 8, 1, 0}}});
    decoder::Decoder decoder;
    for (int i = 0; i < 300; ++i) {
      std::string file = whole.substr(0, i % 4 == 0 ? 1 + random() % whole.size() : whole.size());
      for (int byte = 0; byte < 8; ++byte)
        file[random() % file.size()] = static_cast<char>(random());
      try {
        opened +=
            decoder.decode(decoder::perf::parse_recording("perf.data", format::bytes_of(file)))
                    .is_recording
                ? 1
                : 0;
      } catch (const Error& error) {
        EXPECT_THAT(error.what(), HasSubstr("perf.data: "));
        ++refused;
      }
    }
  }
  EXPECT_GT(opened, 300);
  EXPECT_GT(refused, 30);
}

TEST_F(PerfData, ARealTraceHasThePacketsThatPerfCounts) {
  const std::string file = recording("perf.data.intel_pt-4.14");
  if (!fs::exists(file)) GTEST_SKIP() << "there is no " << file;
  std::map<std::string, uint64_t> counted;
  std::istringstream lines(
      run({"/usr/bin/perf", "script", "-D", "-i", file}, {{"HOME", scratch()}}).output);
  for (std::string line; std::getline(lines, line);) {
    constexpr size_t kNameColumn = 62;
    if (line.starts_with(".  0") && line.size() > kNameColumn)
      ++counted[line.substr(kNameColumn, line.find(' ', kNameColumn) - kNameColumn)];
  }
  const json timeline = timeline_of(file);
  for (const char* name :
       {"TNT", "TIP", "TIP.PGE", "TIP.PGD", "FUP", "MTC", "TSC", "TMA", "PSB", "CBR", "PIP"}) {
    EXPECT_EQ(timeline["trace"]["packets"][name], counted[name]) << name;
  }
  EXPECT_EQ(timeline["samples"].size(), 15U);
  EXPECT_FALSE(timeline["missing_binaries"].empty());
}

TEST_F(PerfData, RealMemorySamplesAreThoseThatPerfShows) {
  const std::string file = recording("perf.data.weight_struct");
  if (!fs::exists(file)) GTEST_SKIP() << "there is no " << file;
  std::istringstream lines(
      run({"/usr/bin/perf", "script", "-i", file, "-F", "addr,weight,ip"}, {{"HOME", scratch()}})
          .output);
  const json samples = timeline_of(file)["samples"];
  EXPECT_EQ(samples.size(), 14U);
  for (const json& sample : samples) {
    std::string address;
    std::string instruction;
    uint64_t weight = 0;
    lines >> address >> weight >> instruction;
    EXPECT_EQ(sample["address"], "0x" + address);
    EXPECT_EQ(sample["weight"], weight);
    EXPECT_EQ(sample["instruction"], "0x" + instruction);
  }
}

}  // namespace
}  // namespace ptmon::testing
