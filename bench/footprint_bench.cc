// footprint_bench: start-up time, memory, and the pause of a live dump.
// footprint_bench soak: memory over ten minutes of new threads and dumps.

#include <fmt/core.h>

#include <fstream>
#include <span>
#include <sstream>
#include <thread>

#include "bench/tools.h"

namespace ptmon::bench {
namespace {

using namespace std::chrono_literals;
using testing::Command;

constexpr const char* kCrowd = PTMON_BUILD "/bench/crowd";

// Perf rings count whole: the kernel has allocated them, touched or not.
double megabytes_of(pid_t pid) {
  std::ifstream maps(fmt::format("/proc/{}/smaps", pid));
  uint64_t kibibytes = 0;
  std::string_view counted;
  for (std::string line; std::getline(maps, line);) {
    if (line.find(' ') < line.find(':')) {
      counted = line.ends_with("[perf_event]") ? "Size:" : "Rss:";
    } else if (line.starts_with(counted)) {
      kibibytes += std::stoul(line.substr(counted.size()));
    }
  }
  return megabytes(kibibytes * 1024);
}

class Crowd {
 public:
  struct Report {
    pid_t pid = 0;
    double longest_pause = 0;  // microseconds
    long interrupted = 0;
  };

  Crowd(const Tool& tool, const Command& arguments)
      : child_(tool.around(joined({kCrowd}, arguments)), tool.environment), pid_(report().pid) {}

  Report report() {
    const size_t seen = child_.output().size();
    child_.send("\n");
    testing::eventually([&] { return child_.has_ended() || child_.output().size() > seen; });
    Report report;
    if (std::istringstream(child_.output().substr(seen)) >> report.pid >> report.longest_pause >>
        report.interrupted) {
      return report;
    }
    throw std::runtime_error("the crowd does not answer: " + child_.errors());
  }

  // Returns its seconds.
  double ask(const Command& request) const {
    const Command command = joined({kPtmon}, request);
    return checked(testing::run(joined(command, {std::to_string(pid_)})), request[0]).seconds;
  }

  // With those of a tool that is a process of its own.
  [[nodiscard]] double megabytes() const {
    return megabytes_of(pid_) + (pid_ == child_.pid() ? 0 : megabytes_of(child_.pid()));
  }

 private:
  testing::Child child_;
  pid_t pid_;
};

void print_start_up(const Tool& tool) {
  std::vector<double> native;
  std::vector<double> other;
  for (int round = tool.prefix.empty() ? 2000 : 5; round > 0; --round) {
    native.push_back(testing::run({"/bin/true"}).seconds);
    other.push_back(
        checked(testing::run(tool.around({"/bin/true"}), tool.environment), tool.name).seconds);
  }
  fmt::print("  {:<24}{:+9.2f} ms, to {:.2f}\n", tool.name, (median(other) - median(native)) * 1e3,
             median(native) * 1e3);
}

// After a dump, if the tool writes any.
double settled_megabytes(const Tool& tool, int threads) {
  const Crowd crowd(tool, {std::to_string(threads)});
  const bool is_monitored = tool.environment.contains("LD_PRELOAD");
  std::this_thread::sleep_for(is_monitored ? 10s : 1s);
  if (is_monitored) crowd.ask({"dump", "--failed"});
  return crowd.megabytes();
}

void print_memory(std::span<const Tool> tools) {
  fmt::print("Megabytes more than native\n  {:<24}", "threads");
  constexpr std::array kThreads{2, 64, 256, 1000};
  std::vector<double> native;
  for (const int threads : kThreads) {
    fmt::print("{:9}", threads);
    native.push_back(settled_megabytes({}, threads));
  }
  for (const Tool& tool : tools) {
    fmt::print("\n  {:<24}", tool.name);
    for (size_t i = 0; i < (tool.is_slow ? 2 : kThreads.size()); ++i)
      fmt::print("{:9.1f}", settled_megabytes(tool, kThreads[i]) - native[i]);
  }
  fmt::print("\n");
}

// `status` stops nobody, so it shows what the machine's own scheduling does.
void print_pauses(Tool tool, int threads) {
  // The page cache must not grow: a hypervisor that backs new memory stalls any program meanwhile.
  tool.environment["PTMON_MAX_DUMPS"] = "2";
  Crowd crowd(tool, {std::to_string(threads)});
  for (const Command& request : {Command{"status"}, {"dump"}, {"dump", "--failed"}}) {
    std::vector<double> pauses;
    std::vector<double> seconds;
    const long interrupted_before = crowd.report().interrupted;
    for (int round = 0; round < 200; ++round) {
      crowd.report();
      seconds.push_back(crowd.ask(request));
      pauses.push_back(crowd.report().longest_pause / 1e3);
    }
    fmt::print(
        "  {:3} threads, {:<10}{:6.2f} ms, 99% {:.2f}, at most {:.2f}; {} EINTR; takes {:.0f} ms\n",
        threads, request.back(), median(pauses), percentile(pauses, 0.99), percentile(pauses, 1),
        crowd.report().interrupted - interrupted_before, median(seconds) * 1e3);
  }
}

Tool with_plan(const fs::path& scratch) {
  leave_plan(scratch / "planned", {kCrowd});
  return {"ptmon with a plan", {}, monitored(scratch / "planned")};
}

void measure(const fs::path& scratch) {
  std::vector<Tool> tools = compared_tools(scratch);
  tools.insert(tools.begin() + 2, with_plan(scratch));
  fmt::print("Start-up of /bin/true\n");
  for (const Tool& tool : tools) print_start_up(tool);
  fmt::print("The busy thread's longest pause during a request\n");
  for (const int threads : {8, 256}) print_pauses(tools[1], threads);
  print_memory(std::span(tools).subspan(1));
}

void soak(const fs::path& scratch) {
  const Crowd native({}, {"64", "churn"});
  const Crowd crowd(with_plan(scratch), {"64", "churn"});
  for (int minute = 1; minute <= 10; ++minute) {
    for (int dump = 0; dump < 6; ++dump) {
      std::this_thread::sleep_for(10s);
      crowd.ask({"dump"});
    }
    fmt::print("minute {:2}: {:.2f} MB more than native\n", minute,
               crowd.megabytes() - native.megabytes());
  }
}

}  // namespace
}  // namespace ptmon::bench

int main(int count, char** arguments) {
  namespace bench = ptmon::bench;
  if (count == 1) return bench::run_in_scratch(bench::measure);
  if (count == 2 && std::string_view(arguments[1]) == "soak")
    return bench::run_in_scratch(bench::soak);
  std::fputs("Usage: footprint_bench [soak]\n", stderr);
  return 2;
}
