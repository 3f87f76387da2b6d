// CPU time under the monitor, as a ratio to native.
//
// Consecutive runs differ by more than the monitor costs. So the two copies run at the same time on
// one core, where every disturbance hits both. That leaves out contention between cores.

#include <fmt/core.h>
#include <sched.h>

#include <algorithm>
#include <filesystem>
#include <fstream>
#include <random>

#include "common/os/source_check.h"
#include "tests/support/child.h"

namespace ptmon {
namespace {

namespace fs = std::filesystem;
using testing::Child;
using testing::Command;
using testing::Environment;

constexpr int kRounds = 7;

void print_ratio(std::string_view name, Command command, const Environment& monitored) {
  command.insert(command.begin(), {"sh", "-c", R"(exec "$@" >/dev/null)", "-"});
  std::vector<double> ratios;
  for (int round = 0; round < kRounds; ++round) {
    const bool native_first = round % 2 == 0;
    Child first(command, native_first ? Environment{} : monitored);
    Child second(command, native_first ? monitored : Environment{});
    const testing::Outcome one = first.wait();
    const testing::Outcome other = second.wait();
    if (one.status != 0 || other.status != 0)
      throw std::runtime_error(fmt::format("{} failed: {}{}", name, one.errors, other.errors));
    ratios.push_back(native_first ? other.cpu_seconds / one.cpu_seconds
                                  : one.cpu_seconds / other.cpu_seconds);
  }
  std::sort(ratios.begin(), ratios.end());
  fmt::print("{:<24}{:.4f}  (from {:.4f} to {:.4f})\n", name, ratios[kRounds / 2], ratios.front(),
             ratios.back());
}

void run_all(const fs::path& scratch) {
  const std::string text = scratch / "text";
  std::mt19937 random(1);
  std::ofstream file(text);
  for (int row = 0; row < 1'000'000; ++row)
    file << random() % 10'000'000 << " item " << row % 89 << "\n";
  file.close();

  const os::SourceCheck watchpoints = os::check_watchpoints();
  fmt::print("Watchpoints: {}\n",
             watchpoints.works() ? "working" : os::describe_failure(watchpoints));
  const Environment monitored{{"LD_PRELOAD", PTMON_BUILD "/lib/libptmon.so"},
                              {"PTMON_DIR", scratch / "dumps"}};
  print_ratio("pigz, native twice", {"pigz", "-p2", "-c", text}, {});
  print_ratio("pigz", {"pigz", "-p2", "-c", text}, monitored);
  print_ratio("sort", {"sort", "-n", "--parallel=2", text}, monitored);
  print_ratio("lock storm", {PTMON_BUILD "/bench/storms", "lock"}, monitored);
  print_ratio("heap storm", {PTMON_BUILD "/bench/storms", "allocate"}, monitored);
  if (!watchpoints.works()) return fmt::print("{:<24}skipped\n", "plan on a hot variable");

  const std::string counter = PTMON_BUILD "/tests/subjects/hot_counter";
  const std::string ptmon = PTMON_BUILD "/bin/ptmon";
  testing::run({ptmon, "run", "--dir", scratch / "dumps", "--", counter});
  print_ratio("plan on a hot variable", {counter, "2000000000"}, monitored);
}

}  // namespace
}  // namespace ptmon

int main() {
  cpu_set_t one_core;
  CPU_ZERO(&one_core);
  CPU_SET(sched_getcpu(), &one_core);
  sched_setaffinity(0, sizeof one_core, &one_core);
  try {
    const std::filesystem::path scratch = PTMON_BUILD "/bench/scratch";
    std::filesystem::remove_all(scratch);
    std::filesystem::create_directories(scratch);
    ptmon::run_all(scratch);
    std::filesystem::remove_all(scratch);
  } catch (const std::exception& error) {
    std::fprintf(stderr, "%s\n", error.what());
    return 2;
  }
}
