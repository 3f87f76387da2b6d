// The access-pair method on 100 passing runs and one failed run, of up to a million pairs each.
//
// Every access has a site of its own, so no pair repeats within a run: the worst case for memory.
// One encounter in twenty is a harmless race that goes either way. The time covers all the work
// from Timelines to findings, and also that of making the Timelines up.

#include <benchmark/benchmark.h>
#include <sys/resource.h>

#include <chrono>
#include <random>

#include "localizer/methods/access_pairs/method.h"

namespace ptmon::localizer {
namespace {

constexpr size_t kPassingRuns = 100;
constexpr ObjectId kObjects = 4096;
constexpr ObjectId kX = kObjects;
constexpr ObjectId kY = kObjects + 1;

// Thread 1 writes x and then y, and thread 2 reads them.
enum Step : uint32_t { kWriteX = 1, kWriteY, kReadX, kReadY, kFirstFreeSite };

// A failing order that only the procedure of that number finds.
std::vector<Step> failing_order(int64_t procedure) {
  if (procedure == 1) return {kWriteX, kWriteY, kReadY, kWriteX, kReadX, kWriteY};
  if (procedure == 2) return {kWriteX, kReadX, kReadY};
  return {kWriteX, kReadX, kReadY, kWriteY};
}

class Workload {
 public:
  explicit Workload(size_t pairs) : encounters_(static_cast<uint32_t>(pairs * 53 / 100)) {
    for (ObjectId id = 0; id <= kY; ++id) {
      const format::Target target{.module = {}, .offset = id, .kind = format::TargetKind::kGlobal};
      blank_.objects.push_back(
          {ObjectKind::kMemory, catalog_.location(target), uint64_t{8} * id, 8});
      blank_.watches.push_back(
          {.object = id, .time = {0, format::kForever}, .planned = true, .from_start = true});
    }
    for (uint64_t offset = 1; offset < kFirstFreeSite; ++offset) {
      Site site;
      site.offset = offset;
      catalog_.add_site(site);
    }
  }

  void generate(uint64_t seed, const std::vector<Step>& order, AnalyzedRun& run) const {
    if (run.objects.empty()) run = blank_;
    run.events.clear();
    run.events.reserve(size_t{2} * encounters_ + order.size());
    const auto add = [&](ObjectId object, uint32_t site, bool is_write) {
      const uint64_t time = 100 * (run.events.size() + 1);
      run.events.push_back({{time, time},
                            object,
                            SiteId{site},
                            SiteId{site},
                            is_write ? 1U : 2U,
                            0,
                            is_write ? Op::kWrite : Op::kRead});
    };
    std::mt19937_64 random(seed);
    for (uint32_t encounter = 0; encounter < encounters_; ++encounter) {
      const bool write_first = encounter % 20 != 0 || random() % 2 == 0;
      for (const bool is_write : {write_first, !write_first}) {
        add(encounter * 61 % kObjects, kFirstFreeSite + 2 * encounter + (is_write ? 0 : 1),
            is_write);
      }
    }
    for (const Step step : order)
      add(step == kWriteX || step == kReadX ? kX : kY, step, step <= kWriteY);
  }

  [[nodiscard]] AnalyzedRun failed(int64_t procedure) const {
    AnalyzedRun run;
    generate(kPassingRuns, failing_order(procedure), run);
    run.failure.emplace();
    for (const ObjectId id : {kX, kY}) {
      FailureRead& read = run.inference.reads.emplace_back();
      read.address = run.objects[id].address;
      read.size = 8;
    }
    return run;
  }

  [[nodiscard]] PassingRuns passing() const {
    return {kPassingRuns, [this](size_t index) {
              // Each worker is done with one run before it asks for the next.
              thread_local const auto run = std::make_shared<AnalyzedRun>();
              generate(index,
                       index % 2 == 0 ? std::vector{kWriteX, kWriteY, kReadX, kReadY}
                                      : std::vector{kReadX, kReadY, kWriteX, kWriteY},
                       *run);
              return run;
            }};
  }

  [[nodiscard]] const Catalog& catalog() const { return catalog_; }

 private:
  uint32_t encounters_;
  Catalog catalog_;
  AnalyzedRun blank_;
};

void localize(benchmark::State& state) {
  const Workload workload(static_cast<size_t>(state.range(0)));
  const AnalyzedRun failed = workload.failed(state.range(1));
  std::vector<Finding> findings;
  const auto start = std::chrono::steady_clock::now();
  while (state.KeepRunning()) findings = find_by_access_pairs(failed, workload.passing());
  const std::chrono::duration<double, std::nano> elapsed = std::chrono::steady_clock::now() - start;
  if (findings.empty() || findings[0].accesses[0].site >= static_cast<SiteId>(kFirstFreeSite)) {
    return state.SkipWithError("the planted bug is not the first finding");
  }

  const auto pairs = static_cast<double>(FailedRun(failed).pairs().size());
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  state.counters["pairs_per_run"] = pairs;
  state.counters["ns_per_pair"] = elapsed.count() / pairs / (kPassingRuns + 1);
  state.counters["peak_MB"] = static_cast<double>(usage.ru_maxrss) / 1024;
}

// Smallest first, since peak memory only grows.
BENCHMARK(localize)
    ->ArgNames({"pairs", "procedure"})
    ->Args({125'000, 3})
    ->Args({250'000, 3})
    ->Args({500'000, 3})
    ->Args({1'000'000, 3})
    ->Args({1'000'000, 2})
    ->Args({1'000'000, 1})
    ->Iterations(1)
    ->UseRealTime()
    ->Unit(benchmark::kSecond);

}  // namespace
}  // namespace ptmon::localizer

BENCHMARK_MAIN();
