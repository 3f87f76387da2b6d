#include "tests/support/pt/simulation.h"

#include <random>
#include <utility>

namespace ptmon::testing {
namespace {

constexpr uint64_t kSwitchTicks = 4'000;
constexpr size_t kLongestSlice = 3'000;
constexpr size_t kLostSteps = 50;

class Simulator {
 public:
  Simulator(const SteppedRun& run, const Setting& setting)
      : run_(run), setting_(setting), random_(setting.seed) {}

  Simulation play() {
    for (bool has_run = true; std::exchange(has_run, false);) {
      for (const auto& [tid, steps] : run_.steps) {
        if (result_.times[tid].size() == steps.size()) continue;
        play_slice(tid, steps);
        has_run = true;
      }
    }
    decoder::pt::Trace& trace = result_.trace;
    trace.processor = {.mtc_period = setting_.packets.mtc_period.value_or(0),
                       .nominal_ratio = kCoreRatio,
                       .has_mtc = setting_.packets.mtc_period.has_value(),
                       .has_cyc = setting_.packets.cycles_per_cyc.has_value(),
                       .tsc_per_ctc_numerator = kTscPerCtc,
                       .tsc_per_ctc_denominator = 1};
    trace.clock = kClock;
    trace.programs[run_.pid] = {{0, run_.mappings}};
    for (const auto& [ring, encoder] : rings_) {
      const std::vector<uint8_t>& bytes = encoder.bytes();
      trace.streams.push_back({.bytes = {bytes.end() - static_cast<ptrdiff_t>(std::min(
                                                           bytes.size(), setting_.ring_bytes)),
                                         bytes.end()},
                               .cpu = setting_.is_per_cpu ? std::optional(ring) : std::nullopt,
                               .tid = setting_.is_per_cpu ? run_.pid : ring,
                               .last_tsc = tsc_ + kSwitchTicks});
      trace.streams.back().has_wrapped = bytes.size() > setting_.ring_bytes;
    }
    return result_;
  }

 private:
  void play_slice(uint32_t tid, const std::vector<uint64_t>& steps) {
    const auto cpu = static_cast<uint32_t>(random_() % 2);
    PtEncoder& ring =
        rings_.try_emplace(setting_.is_per_cpu ? cpu : tid, setting_.packets).first->second;
    std::vector<uint64_t>& times = result_.times[tid];
    const uint64_t first_tsc = tsc_ += kSwitchTicks;
    ring.switch_in(tsc_ += kSwitchTicks);
    const size_t end = std::min(steps.size(), times.size() + 1 + random_() % kLongestSlice);
    const size_t lost =
        setting_.overflows && end - times.size() > 4 * kLostSteps ? (times.size() + end) / 2 : end;
    for (size_t i = times.size(); i < end; ++i) {
      times.push_back(kClock.time_of(tsc_ += 1 + random_() % 16));
      if (i == lost + kLostSteps) ring.overflow(steps[i], tsc_);
      if (i >= lost && i < lost + kLostSteps) continue;
      ring.execute(run_.code.at(steps[i]), i + 1 < steps.size() ? steps[i + 1] : 0, tsc_);
      if (run_.code.at(steps[i]).operation == x86::Operation::kSystemCall)
        ring.tick(tsc_ += kSwitchTicks);
    }
    if (end < steps.size()) ring.interrupt(steps[end]);
    ring.tick(tsc_ += kSwitchTicks);
    result_.slices.push_back({tid, cpu, first_tsc, tsc_ += kSwitchTicks});
    result_.trace.switches[cpu].push_back({kClock.time_of(first_tsc), tid});
    result_.trace.process_of[tid] = run_.pid;
  }

  const SteppedRun& run_;
  const Setting& setting_;
  std::mt19937_64 random_;
  std::map<uint32_t, PtEncoder> rings_;
  Simulation result_;
  uint64_t tsc_ = kFirstTsc;
};

}  // namespace

Simulation simulate(const SteppedRun& run, const Setting& setting) {
  return Simulator(run, setting).play();
}

}  // namespace ptmon::testing
