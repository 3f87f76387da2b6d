#include "decoder/pt/decode.h"

#include <gtest/gtest.h>
#include <pthread.h>

#include <fstream>
#include <functional>
#include <random>
#include <set>
#include <utility>

#include "tests/support/pt/traced_run.h"

namespace ptmon::testing {
namespace {

using decoder::pt::decode;

// Each step is either decoded, with its true time inside its interval, or lies in a gap.
// Returns how many were decoded.
size_t expect_true(const BranchTrace& decoded, const Simulation& simulation) {
  size_t count = 0;
  for (const auto& [tid, steps] : stepped().steps) {
    const DecodedThread thread = instructions_of(decoded, tid);
    const std::vector<uint64_t>& times = simulation.times.at(tid);
    // Inside a gap a loop can be matched in several ways, so all are followed.
    std::set<size_t> matched{0};
    for (size_t i = 0; i < steps.size(); ++i) {
      const auto holds_step = [&, owner = tid](const Gap& gap) {
        return gap.tid == owner && gap.time.contains(times[i]);
      };
      const bool is_in_gap = std::any_of(decoded.gaps.begin(), decoded.gaps.end(), holds_step);
      for (const size_t next : std::exchange(matched, is_in_gap ? matched : std::set<size_t>())) {
        if (next < thread.addresses.size() && thread.addresses[next] == steps[i] &&
            thread.times[next].contains(times[i]))
          matched.insert(next + 1);
      }
      if (matched.empty()) {
        ADD_FAILURE() << "step " << i << " is neither decoded in its time nor in a gap";
        return 0;
      }
    }
    EXPECT_TRUE(matched.contains(thread.addresses.size())) << "instructions that never ran";
    count += thread.addresses.size();
  }
  return count;
}

size_t count_steps() {
  size_t count = 0;
  for (const auto& [tid, steps] : stepped().steps) count += steps.size();
  return count;
}

void expect_only(const BranchTrace& decoded, GapCause cause) {
  EXPECT_FALSE(decoded.gaps.empty());
  for (const Gap& gap : decoded.gaps) EXPECT_EQ(gap.cause, cause);
}

TEST(BranchTrace, EqualsTheStepsAndHoldsTheirTimesHoweverItIsSplit) {
  ASSERT_EQ(stepped().steps.size(), 3U);
  for (unsigned seed = 0; seed < 32; ++seed) {
    SCOPED_TRACE(seed);
    const Simulation simulation =
        simulate(stepped(),
                 {.is_per_cpu = (seed & 1) != 0,
                  .packets = {.psb_period = 64U + 37 * seed,
                              .compresses_returns = (seed & 2) == 0,
                              .cycles_per_cyc = (seed & 8) != 0 ? std::optional(64) : std::nullopt,
                              .defers_tips = (seed & 16) != 0},
                  .seed = seed});
    const BranchTrace decoded =
        decode(simulation.trace, {.threads = 3, .segment_bytes = (seed & 4) == 0 ? 1 : UINT32_MAX});
    EXPECT_TRUE(decoded.gaps.empty());
    EXPECT_EQ(decoded.instructions, count_steps());
    EXPECT_EQ(expect_true(decoded, simulation), count_steps());
  }
}

TEST(BranchTrace, GivesIntervalsThatAreNarrowEnoughToOrderThreads) {
  const DecodedThread thread =
      instructions_of(decode(simulate(stepped(), {}).trace), stepped().pid);
  std::vector<uint64_t> widths;
  for (const Interval& time : thread.times) widths.push_back(time.end - time.begin);
  std::sort(widths.begin(), widths.end());
  EXPECT_LT(widths.at(widths.size() / 2), 3'000U);  // an MTC comes every 336 ns
}

TEST(BranchTrace, BoundsTheLastInstructionsBeforeASleepClosely) {
  const Simulation simulation = simulate(stepped(), {});
  const BranchTrace decoded = decode(simulation.trace);
  for (const auto& [tid, times] : simulation.times) {
    const DecodedThread thread = instructions_of(decoded, tid);
    ASSERT_EQ(thread.times.size(), times.size());
    uint64_t longest = 0;
    for (size_t i = 0; i < times.size(); ++i)
      longest = std::max(longest, thread.times[i].end - times[i]);
    EXPECT_LT(longest, 5'000U);  // a thread is away for 6 us or more
  }
}

TEST(BranchTrace, KeepsTheEndOfARingThatWrapped) {
  for (size_t ring_bytes = 1'000; ring_bytes < 1'100; ring_bytes += 13) {
    const Simulation simulation =
        simulate(stepped(), {.is_per_cpu = ring_bytes % 2 == 0, .ring_bytes = ring_bytes});
    const BranchTrace decoded = decode(simulation.trace);
    expect_only(decoded, GapCause::kOverwritten);
    EXPECT_GT(expect_true(decoded, simulation), 3'000U);
  }
}

// A dump says that its ring has wrapped. Of a perf.data, only what precedes the first PSB tells.
TEST(BranchTrace, KnowsAWrappedRingByItsFlagOrByItsFirstBytes) {
  std::vector<uint8_t> psb;
  while (psb.size() < 16) psb.insert(psb.end(), {0x02, 0x82});
  for (const bool has_flag : {true, false}) {
    Simulation simulation = simulate(stepped(), {.ring_bytes = 1'000});
    for (decoder::pt::Stream& stream : simulation.trace.streams) {
      if (!stream.has_wrapped) continue;
      auto& bytes = stream.bytes;
      bytes.erase(bytes.begin(), std::search(bytes.begin(), bytes.end(), psb.begin(), psb.end()));
      if (!has_flag) bytes.insert(bytes.begin(), 0x06);
      stream.has_wrapped = has_flag;
    }
    const BranchTrace decoded = decode(simulation.trace);
    expect_only(decoded, GapCause::kOverwritten);
    EXPECT_GT(expect_true(decoded, simulation), 1'000U);
  }
}

TEST(BranchTrace, ShowsAnOverflowAsAGap) {
  for (unsigned seed = 0; seed < 8; ++seed) {
    SCOPED_TRACE(seed);
    const Simulation simulation =
        simulate(stepped(), {.is_per_cpu = seed % 2 == 0, .overflows = true, .seed = seed});
    const BranchTrace decoded = decode(simulation.trace, {.segment_bytes = 512});
    expect_only(decoded, GapCause::kOverflow);
    // One at the end of a slice lasts until the thread runs again.
    for (const Gap& gap : decoded.gaps) ASSERT_LT(gap.time.end - gap.time.begin, 100'000U);
    EXPECT_GT(expect_true(decoded, simulation), count_steps() / 2);
  }
}

TEST(BranchTrace, ShowsMissingCodeAsAGap) {
  Simulation simulation = simulate(stepped(), {.packets = {.psb_period = 64}});
  simulation.trace.programs[stepped().pid][0].mappings[0].file.clear();
  const BranchTrace decoded = decode(simulation.trace, {.segment_bytes = 512});
  expect_only(decoded, GapCause::kNoCode);
  EXPECT_GT(expect_true(decoded, simulation), 1'000U);
}

TEST(BranchTrace, UsesTheLibraryThatWasLoadedAtTheTime) {
  Simulation simulation = simulate(stepped(), {});
  std::vector<decoder::pt::Mapping>& mappings =
      simulation.trace.programs[stepped().pid][0].mappings;
  decoder::pt::Mapping successor = mappings[1];
  successor.file = mappings[0].file;
  successor.file_offset = 0;
  successor.time = kClock.time_of(simulation.slices.back().last_tsc);
  mappings.push_back(successor);
  EXPECT_EQ(expect_true(decode(simulation.trace), simulation), count_steps());
}

TEST(BranchTrace, DropsTheOldestBlocksPastItsLimit) {
  const Simulation simulation = simulate(stepped(), {});
  const BranchTrace decoded = decode(simulation.trace, {.most_blocks = 2'000, .segment_bytes = 1});
  expect_only(decoded, GapCause::kNotKept);
  size_t blocks = 0;
  for (const Path& path : decoded.paths) blocks += path.blocks.size();
  EXPECT_LE(blocks, 2'000U);
  EXPECT_GT(expect_true(decoded, simulation), 1'000U);
  EXPECT_EQ(decoded.instructions, count_steps());
}

TEST(BranchTrace, LeavesALoopThatNeedsNoPackets) {
  const std::string file = ::testing::TempDir() + "ptmon-loop-" + std::to_string(getpid());
  std::ofstream(file) << "\x90\xeb\xfd";  // nop, and a jump back to it
  constexpr uint64_t kAddress = 0x1000;
  PtEncoder ring({});
  ring.execute({.address = kAddress,
                .destination = {},
                .source = {},
                .second_source = {},
                .flow = x86::Flow::kBranch},
               0, 1);
  ring.interrupt(kAddress + 8);
  decoder::pt::Trace trace;
  trace.streams.push_back({.bytes = ring.bytes(), .cpu = {}, .tid = 1});
  trace.programs[1] = {{0, {{0, kAddress, 3, 0, file}}}};
  expect_only(decode(trace), GapCause::kCorrupt);
  std::remove(file.c_str());
}

// On a stack whose size does not depend on the limits of the process.
BranchTrace decode_on_small_stack(const decoder::pt::Trace& trace) {
  BranchTrace decoded;
  std::function<void()> work = [&] { decoded = decode(trace, {.threads = 1}); };
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, 1 << 20);
  const auto run = [](void* given) -> void* {
    (*static_cast<std::function<void()>*>(given))();
    return nullptr;
  };
  pthread_t thread{};
  if (pthread_create(&thread, &attributes, run, &work) == 0) pthread_join(thread, nullptr);
  pthread_attr_destroy(&attributes);
  return decoded;
}

// The next packet is a branch outcome, so no event makes libipt look for an address on its way.
TEST(BranchTrace, ShowsALoopOfDirectBranchesAsAGapAndGoesOn) {
  using namespace std::string_literals;
  const std::string file = ::testing::TempDir() + "ptmon-loop-" + std::to_string(getpid());
  constexpr uint64_t kSound = 0x1000;
  constexpr uint64_t kLoop = kSound + 2;
  const std::string conditional_jump_to_itself = "\x75\xfe";
  for (const std::string& loop : {
           "\xeb\xfe"s,                      // a jump to itself
           "\xe8\xfb\xff\xff\xff"s,          // a call of itself
           "\xe8\x00\x00\x00\x00\xeb\xf9"s,  // a call of the next instruction, which jumps back
           "\xeb\x01\xcc\xeb\xfb"s,          // a jump forward, and one back
       }) {
    std::ofstream(file) << conditional_jump_to_itself << loop;
    decoder::pt::Trace trace;
    trace.streams.push_back({.bytes = {}, .cpu = {}, .tid = 1});
    for (const uint64_t address : {kLoop, kSound}) {
      PtEncoder ring({});
      const x86::Instruction branch{.address = address,
                                    .destination = {},
                                    .source = {},
                                    .second_source = {},
                                    .flow = x86::Flow::kBranch};
      for (int i = 0; i < 100; ++i) ring.execute(branch, address + 1, 1);
      ring.interrupt(address);
      std::ranges::copy(ring.bytes(), std::back_inserter(trace.streams[0].bytes));
    }
    trace.programs[1] = {{0, {{0, kSound, 2 + loop.size(), 0, file}}}};

    const BranchTrace decoded = decode_on_small_stack(trace);
    expect_only(decoded, GapCause::kCorrupt);
    ASSERT_EQ(decoded.paths.size(), 2U);
    EXPECT_LE(decoded.paths[0].blocks.size(), 2U);
    EXPECT_EQ(decoded.paths[1].blocks[0].address(), kSound);
    EXPECT_EQ(decoded.paths[1].instructions, 100U);
  }
  std::remove(file.c_str());
}

TEST(BranchTrace, EndsNoBlockAtADirectJumpOrCall) {
  const BranchTrace decoded =
      decode(simulate(stepped(), {.packets = {.psb_period = SIZE_MAX / 2}}).trace);
  for (const Path& path : decoded.paths) {
    size_t cut = 0;
    for (const CodeBlock block : path.blocks) {
      const x86::Instruction* last = &stepped().code.at(block.address());
      for (unsigned left = block.instructions(); --left > 0;)
        last = &stepped().code.at(last->target != 0 ? last->target : last->end());
      cut += last->target != 0 && last->flow != x86::Flow::kBranch ? 1 : 0;
    }
    EXPECT_LT(cut, path.blocks.size() / 50 + 1);  // only an interrupt does
  }
}

TEST(BranchTrace, GoesOnAfterCorruptBytes) {
  const Simulation whole = simulate(stepped(), {});
  std::mt19937 random(1);
  for (int round = 0; round < 200; ++round) {
    decoder::pt::Trace trace = whole.trace;
    for (decoder::pt::Stream& stream : trace.streams) {
      for (int i = 0; i < 3; ++i)
        stream.bytes[random() % stream.bytes.size()] = static_cast<uint8_t>(random());
    }
    EXPECT_GT(decode(trace, {.segment_bytes = 1'000}).instructions, count_steps() / 3) << round;
  }
}

}  // namespace
}  // namespace ptmon::testing
