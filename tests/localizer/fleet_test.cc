// The parts of reading many dumps that need none.

#include <gmock/gmock.h>

#include <set>

#include "cli/progress_bar.h"
#include "common/parallel.h"
#include "localizer/evidence/accesses.h"
#include "localizer/runs/dump_index.h"
#include "tests/support/property.h"

namespace ptmon::localizer {
namespace {

struct Population {
  std::deque<IndexedDump> dumps;
  std::vector<Dumps> kinds;
};

Population any_population(uint64_t bytes_each) {
  Population population;
  population.kinds.resize(*rc::gen::inRange<size_t>(1, 6));
  for (Dumps& kind : population.kinds) {
    for (int left = *rc::gen::inRange(0, 30); left > 0; --left) {
      IndexedDump& dump = population.dumps.emplace_back();
      dump.bytes = bytes_each;
      dump.process.wall_clock =
          *rc::gen::inRange<uint64_t>(0, 1000) * 1000 + population.dumps.size();
      dump.had_plan = *rc::gen::inRange(0, 8) == 0;
      kind.push_back(&dump);
    }
  }
  return population;
}

TEST(Sample, HasTheLatestOfEachKindAndOneUnderAPlan) {
  testing::expect_property([] {
    const Population population = any_population(1000);
    const size_t size = *rc::gen::inRange<size_t>(1, 50);
    const Dumps sample = choose_sample(population.kinds, size);
    const std::set chosen(sample.begin(), sample.end());
    RC_ASSERT(chosen.size() == sample.size());
    RC_ASSERT(sample.size() >= std::min(size, population.dumps.size()));
    RC_ASSERT(sample.size() <= std::max(size, 2 * population.kinds.size()));
    for (const Dumps& kind : population.kinds) {
      if (kind.empty()) continue;
      RC_ASSERT(chosen.contains(std::ranges::max(
          kind, {}, [](const IndexedDump* dump) { return dump->process.wall_clock; })));
      RC_ASSERT(std::ranges::any_of(kind, &IndexedDump::had_plan) ==
                std::ranges::any_of(kind, [&](const IndexedDump* dump) {
                  return dump->had_plan && chosen.contains(dump);
                }));
    }
  });
}

TEST(Sample, IsSmallerWhereDumpsAreLarge) {
  testing::expect_property([] {
    const Population population = any_population(10 * kSampleBytesPerDump);
    RC_ASSERT(choose_sample(population.kinds, 100).size() ==
              std::min<size_t>(10, population.dumps.size()));
  });
}

TEST(Catalog, AbsorbsAnotherWithoutChangingWhatANumberMeans) {
  testing::expect_property([] {
    std::array<Catalog, 2> catalogs;
    std::array<std::map<uint64_t, std::pair<SiteId, LocationId>>, 2> known;
    for (size_t side = 0; side < 2; ++side) {
      for (const uint64_t offset :
           *rc::gen::container<std::vector<uint64_t>>(rc::gen::inRange<uint64_t>(0, 20))) {
        Site site;
        site.offset = offset;
        const LocationId location = catalogs[side].location({.module = {}, .offset = offset});
        const bool is_final = offset % (2 + side) == 0;
        catalogs[side].name_location(location, is_final ? "typed" : "vague", is_final);
        known[side][offset] = {catalogs[side].add_site(site), location};
      }
    }
    const Catalog before = catalogs[0];
    const Catalog::Numbers numbers = catalogs[0].absorb(catalogs[1]);
    for (const auto& [offset, ids] : known[1]) {
      const std::pair now(numbers.sites[ids.first], numbers.locations[ids.second]);
      RC_ASSERT(catalogs[0].site(now.first).offset == offset);
      RC_ASSERT(catalogs[0].location({.module = {}, .offset = offset}) == now.second);
      const bool was_known = known[0].contains(offset);
      if (was_known) RC_ASSERT(known[0].at(offset) == now);
      const bool is_typed = catalogs[1].has_final_name(ids.second) ||
                            (was_known && before.has_final_name(now.second));
      RC_ASSERT(catalogs[0].location_name(now.second) == (is_typed ? "typed" : "vague"));
    }
  });
}

TEST(Workers, TakeEachIndexOnceAndShareTheCores) {
  std::vector<int> visits(1000);
  for_each_index(visits.size(), [&](size_t index) { ++visits[index]; });
  EXPECT_THAT(visits, ::testing::Each(1));
  const size_t cores = usable_cores();
  run_workers(cores, [](size_t) { EXPECT_EQ(usable_cores(), 1U); });
  EXPECT_EQ(usable_cores(), cores);
}

TEST(Workers, AnErrorReachesTheCaller) {
  const auto fail_in_the_last = [](size_t worker) {
    if (worker == 2) throw std::range_error("last");
  };
  EXPECT_THROW(run_workers(3, fail_in_the_last), std::range_error);
}

TEST(ProgressBar, ALogGetsALineOnlyNowAndThen) {
  cli::ProgressBar bar(os::now() - 60 * os::kSecond);
  const Progress progress = bar.as_progress();
  ::testing::internal::CaptureStderr();
  progress("too few for a bar", 1, 2);
  progress("reading dumps", 25, 100);
  progress("reading dumps", 26, 100);
  EXPECT_THAT(::testing::internal::GetCapturedStderr(),
              ::testing::EndsWith(": [#####               ] reading dumps: 25 of 100\n"));
}

}  // namespace
}  // namespace ptmon::localizer
