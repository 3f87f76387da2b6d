// scale_bench [dumps|waiters|turnover|unloading]: the monitor with very many threads, waiters or
// libraries. Without an argument it measures all four.

#include <fmt/core.h>

#include <iterator>
#include <sstream>

#include "bench/harness.h"

namespace ptmon::bench {
namespace {

using testing::Command;
using Clock = std::chrono::steady_clock;

std::string subject(const std::string& name) { return PTMON_BUILD "/tests/subjects/" + name; }

std::vector<double> numbers_from(const Command& command, const testing::Environment& environment) {
  std::istringstream output(checked(testing::run(command, environment), command[0]).output);
  return {std::istream_iterator<double>(output), {}};
}

double seconds_since(Clock::time_point start) {
  return std::chrono::duration<double>(Clock::now() - start).count();
}

void measure_dumps(const fs::path& scratch) {
  fmt::print("A crash among 10,000 threads. The targets are 20 MB and 10 s.\n");
  for (const char* habit : {"idle", "joining", "worked", "polling", "varied"}) {
    const fs::path folder = scratch / habit;
    testing::run({subject("multitude"), "10000", habit},
                 monitored(folder, {{"PTMON_RECOVER", "off"}}));
    const testing::Outcome read = checked(testing::run({kPtLocalize, folder}), "pt-localize");
    fmt::print("  {:<9}{:6.2f} MB; pt-localize takes {:.1f} s of CPU time and {:.0f} MB, and {}\n",
               habit, megabytes(fs::directory_iterator(folder)->file_size()), read.cpu_seconds,
               megabytes(read.peak_bytes),
               read.output.find("violation on config") != std::string::npos ? "names the race"
                                                                            : "MISSES the race");
  }
}

// From the closing of the cycle until the dump is whole.
double seconds_to_report(const fs::path& folder, const std::string& threads, const char* kind) {
  fs::remove_all(folder);
  const testing::Child child({subject("waiters"), threads, kind, "deadlock"},
                             monitored(folder, {{"PTMON_RECOVER", "off"}}));
  testing::eventually([&] { return !child.output().empty(); });
  const Clock::time_point start = Clock::now();
  if (!testing::eventually([&] { return child.errors().find("deadlock") != std::string::npos; }))
    throw std::runtime_error("the deadlock was not reported");
  return seconds_since(start);
}

void measure_waiters(const fs::path& scratch) {
  fmt::print(
      "Share of a core while threads wait, and the time to a dump of a deadlock among them\n");
  for (const char* kind : {"mutex", "mutexes", "writers", "readers", "mixed", "joins"}) {
    fmt::print("  {:<9}", kind);
    for (const char* threads : {"200", "10000"}) {
      const double share =
          numbers_from({subject("waiters"), threads, kind}, monitored(scratch / "waiters")).at(0);
      fmt::print("{:>8} threads: {:.3f}%, {:.2f} s", threads, share * 100,
                 seconds_to_report(scratch / "waiters", threads, kind));
    }
    fmt::print("\n");
  }
}

// The medians of five runs, natively and under the monitor, of each number that it prints.
void compare(const Command& command, const fs::path& scratch, const Command& labels) {
  std::vector<std::array<std::vector<double>, 2>> samples(labels.size());
  for (int round = 0; round < 10; ++round) {
    const bool is_monitored = round % 2 != 0;
    const std::vector<double> numbers =
        numbers_from(command, is_monitored ? monitored(scratch / "dumps") : testing::Environment());
    for (size_t i = 0; i < labels.size(); ++i) samples[i][is_monitored].push_back(numbers.at(i));
  }
  for (size_t i = 0; i < labels.size(); ++i) {
    fmt::print("  {:<34}{:6.1f} us natively, {:.1f} us monitored\n", labels[i],
               median(samples[i][0]), median(samples[i][1]));
  }
}

void measure_turnover(const fs::path& scratch) {
  fmt::print("CPU time to start and join a thread\n");
  compare({PTMON_BUILD "/bench/turnover", "8000"}, scratch,
          {"in a fresh process", "after 8,000 have lived at once"});
}

void measure_unloading(const fs::path& scratch) {
  fmt::print("CPU time of dlclose\n");
  for (int number = 0; number < 500; ++number)
    fs::copy_file(subject("libvisited1.so"), scratch / fmt::format("{}.so", number));
  compare({subject("plug_ins"), scratch, "500", "time"}, scratch, {"with 500 libraries"});
}

}  // namespace
}  // namespace ptmon::bench

int main(int count, char** arguments) {
  namespace bench = ptmon::bench;
  const std::array<std::pair<std::string_view, void (*)(const bench::fs::path&)>, 4> parts{
      {{"dumps", bench::measure_dumps},
       {"waiters", bench::measure_waiters},
       {"turnover", bench::measure_turnover},
       {"unloading", bench::measure_unloading}}};
  int status = -1;
  for (const auto& [name, measure] : parts) {
    if (count == 1 || (count == 2 && name == arguments[1]))
      status = std::max(status, bench::run_in_scratch(measure));
  }
  if (status >= 0) return status;
  std::fputs("Usage: scale_bench [dumps|waiters|turnover|unloading]\n", stderr);
  return 2;
}
