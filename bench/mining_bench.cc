// Pattern mining on 20 failing and 20 passing traces, from Timelines to findings.
//
// Four threads run loops over shared counters, and take turns at random. The failing traces split
// one update somewhere in the middle. The shorter the turns, the less the macros can shorten.

#include <benchmark/benchmark.h>
#include <sys/resource.h>

#include <random>
#include <utility>

#include "localizer/methods/methods.h"

namespace ptmon::localizer {
namespace {

constexpr size_t kTracesOfEachKind = 20;
constexpr ThreadId kThreads = 4;
constexpr ObjectId kCounters = 48;
constexpr ObjectId kBalance = kCounters;
constexpr uint32_t kLoopLength = 40;

enum Planted : uint32_t {
  kDepositRead = 1,
  kDepositWrite,
  kWithdrawRead,
  kWithdrawWrite,
  kFirstOther
};

class Traces {
 public:
  Traces(size_t events, size_t turn) : events_(events), turn_(turn) {
    for (uint64_t offset = 1; offset < kFirstOther + kThreads * kLoopLength; ++offset) {
      Site site;
      site.offset = offset;
      catalog.add_site(site);
    }
    runs_.reserve(2 * kTracesOfEachKind);
    for (size_t index = 0; index < 2 * kTracesOfEachKind; ++index) {
      const bool fails = index < kTracesOfEachKind;
      (fails ? dataset.failing : dataset.passing)
          .push_back(&runs_.emplace_back(generate(index, fails)));
    }
  }

  Catalog catalog;
  Dataset dataset;

 private:
  AnalyzedRun generate(size_t seed, bool fails) {
    AnalyzedRun run;
    for (ObjectId id = 0; id <= kBalance; ++id) {
      const format::Target target{.module = {}, .offset = id, .kind = format::TargetKind::kGlobal};
      run.objects.push_back({ObjectKind::kMemory, catalog.location(target), uint64_t{8} * id, 8});
      run.watches.push_back({.object = id, .time = {0, format::kForever}, .from_start = true});
    }
    std::array<uint32_t, kThreads> steps{};
    const auto add = [&](ThreadId thread, uint32_t site, ObjectId object, bool writes) {
      const uint64_t time = run.events.size() + 1;
      run.events.push_back({{time, time},
                            object,
                            SiteId{site},
                            SiteId{site},
                            thread + 1,
                            steps[thread] / kLoopLength,
                            writes ? Op::kWrite : Op::kRead});
    };
    const auto update = [&](std::initializer_list<uint32_t> sites) {
      for (const uint32_t site : sites)
        add(site >= kWithdrawRead ? 1 : 0, site, kBalance, site % 2 == 0);
    };
    std::mt19937_64 random(seed);
    for (bool is_planted = false; run.events.size() < events_;) {
      const auto thread = static_cast<ThreadId>(random() % kThreads);
      for (size_t left = 1 + random() % (2 * turn_); left > 0; --left, ++steps[thread]) {
        const uint32_t place = thread * kLoopLength + steps[thread] % kLoopLength;
        add(thread, kFirstOther + place, place * 7 % kCounters, place % 3 == 0);
      }
      if (run.events.size() < events_ / 2 || std::exchange(is_planted, true)) continue;
      if (fails) update({kDepositRead, kWithdrawRead, kWithdrawWrite, kDepositWrite});
      if (!fails && seed % 2 == 0)
        update({kDepositRead, kDepositWrite, kWithdrawRead, kWithdrawWrite});
      if (!fails && seed % 2 != 0)
        update({kWithdrawRead, kWithdrawWrite, kDepositRead, kDepositWrite});
    }
    return run;
  }

  size_t events_;
  size_t turn_;
  std::vector<AnalyzedRun> runs_;
};

void mine(benchmark::State& state) {
  const Traces traces(static_cast<size_t>(state.range(0)), static_cast<size_t>(state.range(1)));
  std::vector<Finding> findings;
  while (state.KeepRunning()) findings = find_by_patterns(traces.catalog, traces.dataset);
  if (findings.empty() || findings[0].accesses[0].site >= static_cast<SiteId>(kFirstOther))
    return state.SkipWithError("the planted bug is not the first finding");
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  state.counters["peak_MB"] = static_cast<double>(usage.ru_maxrss) / 1024;
}

// Smallest first, since peak memory only grows.
BENCHMARK(mine)
    ->ArgNames({"events", "turn"})
    ->Args({13'000, 500})
    ->Args({13'000, 5})
    ->Args({130'000, 500})
    ->Args({130'000, 5})
    ->Iterations(1)
    ->UseRealTime()
    ->Unit(benchmark::kSecond);

}  // namespace
}  // namespace ptmon::localizer

BENCHMARK_MAIN();
