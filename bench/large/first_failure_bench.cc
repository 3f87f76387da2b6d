// first_failure_bench: the time and memory that pt-localize takes for one failed dump, of a small
// service and of the same service in a large binary.

#include <elf.h>
#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <csignal>
#include <fstream>
#include <nlohmann/json.hpp>

#include "bench/harness.h"

namespace ptmon::bench {
namespace {

uint64_t text_size(const fs::path& program) {
  std::ifstream file(program, std::ios::binary);
  Elf64_Ehdr header{};
  file.read(reinterpret_cast<char*>(&header), sizeof header);
  file.seekg(static_cast<std::streamoff>(header.e_phoff));
  uint64_t size = 0;
  for (int i = 0; i < header.e_phnum; ++i) {
    Elf64_Phdr segment{};
    file.read(reinterpret_cast<char*>(&segment), sizeof segment);
    if (segment.p_type == PT_LOAD && (segment.p_flags & PF_X) != 0) size += segment.p_filesz;
  }
  return size;
}

std::string first_finding(const std::string& text) {
  const nlohmann::json report = nlohmann::json::parse(text);
  if (report.at("failures").empty()) throw std::runtime_error("The run left no failed dump");
  if (report.at("findings").empty()) return "no finding";
  std::string lines;
  for (const nlohmann::json& access : report.at("findings").at(0).at("accesses")) {
    if (!lines.empty()) lines += ' ';
    lines += access.at("file").is_null()
                 ? "?"
                 : fmt::format("{}:{}",
                               fs::path(access.at("file").get<std::string>()).filename().string(),
                               access.at("line").get<int>());
  }
  return lines;
}

void measure(const fs::path& program, const fs::path& dumps) {
  const testing::Outcome outcome =
      testing::run({program, "cwu", "cleared"}, monitored(dumps, {{"PTMON_RECOVER", "off"}}));
  if (outcome.status != -SIGSEGV) {
    throw std::runtime_error(fmt::format("{} did not crash, but ended with status {}: {}",
                                         program.string(), outcome.status, outcome.errors));
  }
  std::array<testing::Outcome, 3> runs;
  uint64_t peak_bytes = 0;
  for (testing::Outcome& run : runs) {
    run = checked(testing::run({PTMON_BUILD "/bin/pt-localize", dumps, "--format", "json"}),
                  "pt-localize");
    peak_bytes = std::max(peak_bytes, run.peak_bytes);
  }
  std::ranges::sort(runs, {}, &testing::Outcome::seconds);
  const testing::Outcome& middle = runs[runs.size() / 2];
  fmt::print("{:<15}{:>9.2f}{:>9.2f}{:>10.3f}{:>9.1f}   {}\n", program.filename().string(),
             megabytes(fs::file_size(program)), megabytes(text_size(program)), middle.seconds,
             megabytes(peak_bytes), first_finding(middle.output));
}

void run_all(const fs::path& scratch) {
  const fs::path large = PTMON_BUILD "/bench/service.large";
  if (!fs::exists(large))
    throw std::runtime_error("The large program is missing: run `scripts/build service.large`");
  fmt::print("{:<15}{:>9}{:>9}{:>10}{:>9}   {}\n", "", "file MB", "text MB", "median s", "peak MB",
             "first finding");
  measure(PTMON_BUILD "/tests/subjects/service.O2", scratch / "small");
  measure(large, scratch / "large");
}

}  // namespace
}  // namespace ptmon::bench

int main() { return ptmon::bench::run_in_scratch(ptmon::bench::run_all); }
