// Compares decoding a trace to a Timeline with libipt's bare block decoder, in one run. The trace
// is that of a single-stepped program, repeated.

#include <fmt/core.h>

#include <algorithm>
#include <chrono>

#include "decoder/decoder.h"
#include "decoder/pt/code_images.h"
#include "decoder/pt/packets.h"
#include "tests/support/pt/simulation.h"

namespace ptmon::decoder {
namespace {

constexpr int kRepeats = 800;
constexpr int kRounds = 9;

uint64_t decode_bare(const pt::Trace& trace) {
  pt::CodeImages images(trace);
  uint64_t instructions = 0;
  for (const pt::Stream& stream : trace.streams) {
    const pt_config config = pt::config_for(trace.processor, stream.bytes);
    pt_block_decoder* decoder = pt_blk_alloc_decoder(&config);
    pt_blk_set_image(decoder, images.at(stream, format::kForever).image);
    for (int status = pt_blk_sync_forward(decoder); status >= 0;) {
      pt_event event;
      pt_block block;
      block.ninsn = 0;
      status = (status & pts_event_pending) != 0 ? pt_blk_event(decoder, &event, sizeof event)
                                                 : pt_blk_next(decoder, &block, sizeof block);
      instructions += block.ninsn;
    }
    pt_blk_free_decoder(decoder);
  }
  return instructions;
}

// In millions of instructions a second.
template <typename Work>
double rate_of(uint64_t instructions, Work work) {
  const auto start = std::chrono::steady_clock::now();
  if (work() != instructions) throw std::runtime_error("the decoder missed instructions");
  return static_cast<double>(instructions) /
         std::chrono::duration<double, std::micro>(std::chrono::steady_clock::now() - start)
             .count();
}

void print_median(const char* name, std::vector<double> values) {
  std::sort(values.begin(), values.end());
  fmt::print("{:<44}{:8.2f}  ({:.2f} to {:.2f})\n", name, values[values.size() / 2], values.front(),
             values.back());
}

void compare_decoders() {
  testing::SteppedRun run = testing::step_through(PTMON_BUILD "/tests/subjects/branchy");
  uint64_t instructions = 0;
  // Each thread ends in a system call, after which it can go on anywhere.
  for (auto& [tid, steps] : run.steps) {
    const std::vector<uint64_t> once = steps;
    for (int i = 1; i < kRepeats; ++i) steps.insert(steps.end(), once.begin(), once.end());
    instructions += steps.size();
  }
  perf::Recording recording;
  recording.trace = testing::simulate(run, {.packets = {.psb_period = 4'096}}).trace;
  Decoder decoder;
  const auto to_timeline = [&](unsigned threads) {
    return rate_of(instructions, [&] {
      return decoder.decode(recording, {.threads = threads})
          .trace.value_or(BranchTrace())
          .instructions;
    });
  };
  std::vector<double> bare;
  std::vector<double> one_core;
  std::vector<double> two_cores;
  for (int round = 0; round < kRounds; ++round) {
    bare.push_back(rate_of(instructions, [&] { return decode_bare(recording.trace); }));
    const double alone = to_timeline(1);
    one_core.push_back(alone / bare.back());
    two_cores.push_back(to_timeline(2) / alone);
  }
  fmt::print("{} instructions, medians of {} rounds\n", instructions, kRounds);
  print_median("libipt's block decoder, millions a second", bare);
  print_median("Timeline on one core, against that", one_core);
  print_median("Timeline on two cores, against one", two_cores);
}

}  // namespace
}  // namespace ptmon::decoder

int main() try {
  ptmon::decoder::compare_decoders();
  return 0;
} catch (const std::exception& error) {
  fmt::print(stderr, "{}\n", error.what());
  return 1;
}
