// What one probe of a plan adds to an access: alone, and when two cores share the objects.

#include <fmt/core.h>

#include "bench/tools.h"

namespace ptmon::bench {
namespace {

constexpr int kRounds = 15;
constexpr const char* kSubject = PTMON_BUILD "/bench/probed_counter";

void measure(const fs::path& scratch) {
  const auto environment = [&](const char* folder) {
    return monitored(scratch / folder,
                     {{"PTMON_SOURCES", "probe,sync"}, {"PTMON_PLAN_BUDGET", "100"}});
  };
  checked(testing::run({kSubject, "1", "own"}, environment("planned")), kSubject);
  plan_for_variable(scratch / "planned", "counter::hits");

  constexpr const char* kRow = "{:<30}{:>10.1f}{:>10.1f}{:>10.1f}{:>8.1f}\n";
  fmt::print("{:<30}{:>10}{:>10}{:>10}{:>8}\n", "ns of CPU an access", "no plan", "probed", "added",
             "ratio");
  for (const auto& [name, threads, objects] : {std::tuple("one thread", "1", "own"),
                                               {"two, on their own objects", "2", "own"},
                                               {"two, on the same objects", "2", "shared"}}) {
    std::array<std::vector<double>, 2> times;
    for (int round = 0; round < kRounds; ++round) {
      for (const size_t side : {0U, 1U}) {
        const auto outcome = testing::run({kSubject, threads, objects},
                                          environment(side == 0 ? "plain" : "planned"));
        times[side].push_back(std::stod(checked(outcome, kSubject).output));
      }
    }
    const double plain = median(times[0]);
    const double probed = median(times[1]);
    fmt::print(fmt::runtime(kRow), name, plain, probed, probed - plain, probed / plain);
  }
}

}  // namespace
}  // namespace ptmon::bench

int main() { return ptmon::bench::run_in_scratch(ptmon::bench::measure); }
