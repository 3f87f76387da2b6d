// The cost of the monitor, of `perf record` and of Helgrind, each as a ratio to native.

#include <fmt/core.h>
#include <sched.h>

#include <fstream>
#include <optional>
#include <random>

#include "bench/tools.h"
#include "common/os/source_check.h"

namespace ptmon::bench {
namespace {

using testing::Child;
using testing::Command;
using testing::Outcome;

struct Workload {
  std::string name;
  Command command;
  Command shorter;  // for a slow tool
  bool needs_two_cores = false;
};

// The tool's variables are for the program alone, not for what starts it.
Command silenced_on(int core, const Tool& tool, const Command& command) {
  Command words{"taskset", "-c", std::to_string(core), "sh", "-c", R"(exec env "$@" >/dev/null)",
                "-"};
  for (const auto& [name, value] : tool.environment)
    words.push_back(fmt::format("{}={}", name, value));
  return joined(words, tool.around(command));
}

// Consecutive runs differ by more than the monitor costs. So the two copies run at the same time on
// one core, where every disturbance hits both.
double cpu_ratio(const Tool& tool, const Command& command, bool is_native_first) {
  const int core = sched_getcpu();
  std::optional<Child> native;
  if (is_native_first) native.emplace(silenced_on(core, {}, command));
  Child other(silenced_on(core, tool, command));
  if (!is_native_first) native.emplace(silenced_on(core, {}, command));
  return checked(other.wait(), tool.name).cpu_seconds /
         checked(native->wait(), command[0]).cpu_seconds;
}

double wall_ratio(const Tool& tool, const Command& command, bool is_native_first) {
  Outcome native = is_native_first ? testing::run(command) : Outcome();
  const Outcome other = checked(testing::run(tool.around(command), tool.environment), tool.name);
  if (!is_native_first) native = testing::run(command);
  return other.seconds / checked(native, command[0]).seconds;
}

void print_row(const Workload& workload, const std::vector<Tool>& tools) {
  fmt::print("{:<24}", workload.name);
  for (const Tool& tool : tools) {
    const int rounds = tool.is_slow ? 1 : workload.needs_two_cores ? 15 : 5;
    std::vector<double> ratios;
    ratios.reserve(static_cast<size_t>(rounds));
    for (int round = 0; round < rounds; ++round) {
      ratios.push_back((workload.needs_two_cores ? wall_ratio : cpu_ratio)(
          tool, tool.is_slow ? workload.shorter : workload.command, round % 2 == 0));
    }
    fmt::print("{:>14.{}f}", median(ratios), tool.is_slow ? 0 : 3);
  }
  fmt::print("\n");
}

std::string write_text(const fs::path& path, int rows) {
  std::mt19937 random(1);
  std::ofstream file(path);
  for (int row = 0; row < rows; ++row)
    file << random() % 10'000'000 << " item " << row % 89 << "\n";
  return path;
}

void measure(const fs::path& scratch) {
  const os::SourceCheck watchpoints = os::check_watchpoints();
  fmt::print("Watchpoints: {}\n{:<24}",
             watchpoints.works() ? "working" : os::describe_failure(watchpoints), "");
  const std::vector<Tool> tools = compared_tools(scratch);
  for (const Tool& tool : tools) fmt::print("{:>14}", tool.name);
  fmt::print("\n");

  const std::string text = write_text(scratch / "text", 1'000'000);
  const std::string less_text = write_text(scratch / "less", 100'000);
  for (const Command& program :
       {Command{"pigz", "-p2", "-c"}, Command{"xz", "-1", "-T2", "-c"},
        Command{"zstd", "-q", "-9", "-T2", "-c"}, Command{"sort", "-n", "--parallel=2"}}) {
    print_row({program[0], joined(program, {text}), joined(program, {less_text})}, tools);
  }
  const auto storm = [&](const char* name, const char* kind, const char* rounds, bool is_shared) {
    const std::string storms = PTMON_BUILD "/bench/storms";
    print_row({name, {storms, kind, rounds}, {storms, kind, "1000000"}, is_shared}, tools);
  };
  storm("lock storm", "lock", "15000000", false);
  storm("heap storm", "allocate", "15000000", false);
  storm("contended lock (wall)", "contend", "5000000", true);

  if (!watchpoints.works()) return fmt::print("{:<24}skipped\n", "plan on a hot variable");
  const std::string counter = PTMON_BUILD "/tests/subjects/hot_counter";
  leave_plan(scratch / "dumps", {counter});
  print_row({"plan on a hot variable", {counter, "500000000"}, {counter, "20000000"}}, tools);
}

}  // namespace
}  // namespace ptmon::bench

int main() { return ptmon::bench::run_in_scratch(ptmon::bench::measure); }
