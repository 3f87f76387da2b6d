// recovery_bench [RUNS]: how often and how soon a failed thread recovers, how long the first search
// takes, and how many sites of real programs can be rolled back.

#include <fmt/core.h>

#include <algorithm>
#include <filesystem>

#include "decoder/dump/dump.h"
#include "tests/support/child.h"

namespace ptmon {
namespace {

namespace fs = std::filesystem;

std::string spread_of(std::vector<double> milliseconds) {
  if (milliseconds.empty()) return "none";
  std::sort(milliseconds.begin(), milliseconds.end());
  return fmt::format("{:8.3f} {:8.3f}", milliseconds[milliseconds.size() / 2],
                     milliseconds[milliseconds.size() * 99 / 100]);
}

// A run counts only if its dump shows that it failed and was rolled back.
void measure(std::string_view label, const std::string& program, const std::string& kind,
             int runs) {
  const fs::path dumps = PTMON_BUILD "/bench/scratch";
  std::vector<double> delays;
  std::vector<double> searches;
  for (int run = 0; run < runs; ++run) {
    fs::remove_all(dumps);
    fs::create_directories(dumps);
    const testing::Outcome outcome =
        testing::run({"timeout", "10", PTMON_BUILD "/bench/" + program, kind},
                     {{"LD_PRELOAD", PTMON_BUILD "/lib/libptmon.so"}, {"PTMON_DIR", dumps}});
    for (const fs::directory_entry& entry : fs::directory_iterator(dumps)) {
      const auto recovery = decoder::read_dump(entry.path()).recovery;
      if (outcome.status != 0 || !recovery || recovery->outcome != format::Outcome::kRecovered)
        continue;
      delays.push_back(std::stod(outcome.output) / 1e6);
      searches.push_back(static_cast<double>(recovery->first_search) / 1e6);
      break;
    }
  }
  fs::remove_all(dumps);
  fmt::print("{:<26}{:>5} of {:<5} {}   {}\n", label, delays.size(), runs, spread_of(delays),
             spread_of(searches));
  std::fflush(stdout);
}

void run_all(int runs) {
  fmt::print("{:<26}{:<15}{:<20}{}\n{:<41}{:>8} {:>8}   {:>8} {:>8}\n", "", " survived",
             " ms to resume", " ms of first search", "", "median", "99%", "median", "99%");
  for (const std::string kind : {"fault", "assertion", "wrong-output", "deadlock"}) {
    measure(kind, "late_races", kind, runs);
  }
  const fs::path large = PTMON_BUILD "/bench/late_races_large";
  if (!fs::exists(large))
    throw std::runtime_error("The large program is missing: run `scripts/build benchmarks`");
  const std::string size = fmt::format("{} MB", fs::file_size(large) / 1'000'000);
  measure(size + ", small function", large.filename(), "fault", runs / 10);
  measure(size + ", large functions", large.filename(), "large-functions", runs / 10);

  for (const char* binary : {"pigz", "memcached", "/usr/lib/x86_64-linux-gnu/libsqlite3.so.0"}) {
    const testing::Outcome audit =
        testing::run({PTMON_BUILD "/bin/ptmon", "audit", "--summary", binary});
    fmt::print("\n{}{}({:.1f} s of CPU time)\n", audit.output, audit.errors, audit.cpu_seconds);
  }
}

}  // namespace
}  // namespace ptmon

int main(int count, char** arguments) {
  try {
    ptmon::run_all(count > 1 ? std::stoi(arguments[1]) : 1000);
  } catch (const std::exception& error) {
    std::fprintf(stderr, "%s\n", error.what());
    return 2;
  }
}
