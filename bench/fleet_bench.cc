// fleet_bench [FOLDER]: the time and memory that pt-localize takes for 10,000 dumps from 100 hosts.
// Each dump is of a real run. A folder that is named is kept.

#include <fmt/core.h>

#include <fstream>
#include <nlohmann/json.hpp>

#include "bench/harness.h"
#include "common/parallel.h"

namespace ptmon::bench {
namespace {

using testing::Command;

constexpr size_t kHosts = 100;
constexpr int kRunsOfEachKind = 5;

struct Program {
  std::string name;
  Command failing;
  Command passing;
};

std::vector<Program> programs(const fs::path& text) {
  const auto subject = [](const std::string& name, const char* failing, const char* passing,
                          const char* bug = "") {
    const std::string path = PTMON_BUILD "/tests/subjects/" + name + ".O2";
    return Program{name, {path, failing, bug}, {path, passing, bug}};
  };
  const Command pigz{"pigz", "-p4", "-b32", "-c", text};
  return {subject("service", "cwu", "cuw", "cleared"), subject("late_config", "rw", "wr"),
          subject("cleared_field", "cwu", "cuw"),      subject("stack_option", "rw", "wr"),
          subject("lost_update", "rdw", "rwd"),        subject("copied_value", "rw", "wr"),
          subject("torn_pair", "arb", "rab"),          subject("thrown_state", "arb", "rab"),
          subject("early_delete", "du", "ud"),         {"pigz", pigz, pigz}};
}

// Every other host plans after its first failure.
void run_host(const fs::path& host, bool plans, const fs::path& text) {
  for (const Program& program : programs(text)) {
    const fs::path folder = host / program.name;
    const testing::Environment environment = monitored(folder, {{"PTMON_RECOVER", "off"}});
    for (int round = 0; round < kRunsOfEachKind; ++round) {
      const bool has_failed = testing::run(program.failing, environment).status != 0;
      if (plans && has_failed && round == 0)
        checked(testing::run({kPtLocalize, "plan", folder}), "planning");
      checked(testing::run(program.passing, environment), program.name);
    }
  }
}

void measure(const fs::path& scratch, const fs::path& fleet) {
  std::ofstream text(scratch / "text");
  for (int row = 0; row < 100'000; ++row) text << row * 7919 % 100'003 << " row\n";
  text.close();
  for_each_index(kHosts, [&](size_t host) {
    run_host(fleet / fmt::format("区域 {}/host {}", host % 4, host), host % 2 == 0,
             scratch / "text");
  });
  size_t dumps = 0;
  uint64_t bytes = 0;
  for (const fs::directory_entry& entry : fs::recursive_directory_iterator(fleet)) {
    if (entry.path().extension() != ".ptdump") continue;
    ++dumps;
    bytes += entry.file_size();
  }
  fmt::print("{} dumps, {:.0f} MB, {} cores\n", dumps, megabytes(bytes), usable_cores());
  for (const char* sample : {"256", "0"}) {
    const testing::Outcome outcome = checked(
        testing::run({kPtLocalize, fleet, "--format", "json", "--sample", sample}), "pt-localize");
    const nlohmann::json report = nlohmann::json::parse(outcome.output);
    const auto observed = std::ranges::count_if(report.at("groups"), [&](const auto& group) {
      const nlohmann::json& ranks = group.at("findings");
      return !ranks.empty() &&
             report.at("findings").at(ranks[0].template get<size_t>() - 1).at("evidence") ==
                 "observed";
    });
    fmt::print(
        "--sample {:<5}{:5.1f} s, {:5.1f} s of CPU, {:4.0f} MB; {} failures in {} groups, of "
        "which {} have an observed race\n",
        sample, outcome.seconds, outcome.cpu_seconds, megabytes(outcome.peak_bytes),
        report.at("failures").size(), report.at("groups").size(), observed);
  }
}

}  // namespace
}  // namespace ptmon::bench

int main(int count, char** arguments) {
  return ptmon::bench::run_in_scratch([&](const std::filesystem::path& scratch) {
    ptmon::bench::measure(scratch, count > 1 ? arguments[1] : scratch / "fleet");
  });
}
