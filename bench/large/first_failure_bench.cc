// first_failure_bench: the time and memory that pt-localize takes for one failed dump, of a small
// service and of the same service in a large binary.

#include <elf.h>
#include <fmt/core.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <csignal>
#include <filesystem>
#include <fstream>
#include <nlohmann/json.hpp>

#include "tests/support/child.h"

namespace ptmon {
namespace {

namespace fs = std::filesystem;

class TemporaryFolder {
 public:
  TemporaryFolder() : path_(fs::temp_directory_path() / "first_failure_bench.XXXXXX") {
    if (mkdtemp(path_.data()) == nullptr) throw std::runtime_error("Cannot create " + path_);
  }
  TemporaryFolder(const TemporaryFolder&) = delete;
  TemporaryFolder& operator=(const TemporaryFolder&) = delete;
  ~TemporaryFolder() {
    std::error_code ignored;
    fs::remove_all(path_, ignored);
  }

  [[nodiscard]] const std::string& path() const { return path_; }

 private:
  std::string path_;
};

struct Localization {
  double seconds = 0;
  uint64_t peak_bytes = 0;
  std::string report;
};

double megabytes(uint64_t bytes) { return static_cast<double>(bytes) / 1e6; }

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

Localization localize(const std::string& dumps) {
  const auto start = std::chrono::steady_clock::now();
  testing::Child child({PTMON_BUILD "/bin/pt-localize", dumps, "--format", "json"});
  // The raw call gives the usage that wait4 would, but leaves the child for its owner to reap.
  siginfo_t ending{};
  rusage usage{};
  if (syscall(SYS_waitid, P_PID, child.pid(), &ending, WEXITED | WNOWAIT, &usage) != 0)
    throw std::runtime_error("Cannot wait for pt-localize");
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
  const testing::Outcome outcome = child.wait();
  if (!nlohmann::json::accept(outcome.output)) {
    throw std::runtime_error(
        fmt::format("pt-localize ended with status {}: {}", outcome.status, outcome.errors));
  }
  return {elapsed.count(), static_cast<uint64_t>(usage.ru_maxrss) * 1024, outcome.output};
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

void measure(const fs::path& program) {
  const TemporaryFolder dumps;
  const testing::Outcome outcome =
      testing::run({program, "cwu", "cleared"}, {{"LD_PRELOAD", PTMON_BUILD "/lib/libptmon.so"},
                                                 {"PTMON_DIR", dumps.path()},
                                                 {"PTMON_RECOVER", "off"}});
  if (outcome.status != -SIGSEGV) {
    throw std::runtime_error(fmt::format("{} did not crash, but ended with status {}: {}",
                                         program.string(), outcome.status, outcome.errors));
  }
  std::array<Localization, 3> runs;
  uint64_t peak_bytes = 0;
  for (Localization& run : runs) {
    run = localize(dumps.path());
    peak_bytes = std::max(peak_bytes, run.peak_bytes);
  }
  std::ranges::sort(runs, {}, &Localization::seconds);
  const Localization& median = runs[runs.size() / 2];
  fmt::print("{:<15}{:>9.2f}{:>9.2f}{:>10.3f}{:>9.1f}   {}\n", program.filename().string(),
             megabytes(fs::file_size(program)), megabytes(text_size(program)), median.seconds,
             megabytes(peak_bytes), first_finding(median.report));
  std::fflush(stdout);
}

void run_all() {
  const fs::path large = PTMON_BUILD "/bench/service.large";
  if (!fs::exists(large))
    throw std::runtime_error("The large program is missing: run `scripts/build service.large`");
  fmt::print("{:<15}{:>9}{:>9}{:>10}{:>9}   {}\n", "", "file MB", "text MB", "median s", "peak MB",
             "first finding");
  measure(PTMON_BUILD "/tests/subjects/service.O2");
  measure(large);
}

}  // namespace
}  // namespace ptmon

int main() {
  try {
    ptmon::run_all();
  } catch (const std::exception& error) {
    std::fprintf(stderr, "%s\n", error.what());
    return 2;
  }
}
