// Runs a program on the simulated machine, and shows how many data addresses its dump gives, how
// many of them are wrong, and what recovering them takes.
//
// usage: address_bench PROGRAM...

#include <fmt/core.h>
#include <sys/resource.h>

#include <chrono>

#include "decoder/decoder.h"
#include "tests/support/child.h"
#include "tests/support/machine/address_oracle.h"
#include "tests/support/machine/sysfs_tree.h"

namespace ptmon::testing {
namespace {

namespace fs = std::filesystem;

void measure(const Command& program, const fs::path& folder) {
  write_tree(folder / "devices", slow_pt());
  Command command{fs::path(PTMON_BUILD) / "tests/simulated_machine",
                  folder,
                  "0",
                  "1000000",
                  "env",
                  std::string("LD_PRELOAD=") + PTMON_BUILD "/lib/libptmon.so",
                  "PTMON_DIR=" + (folder / "dumps").string(),
                  "PTMON_SOURCES=pt,sync",
                  "PTMON_BUDGET=100",
                  "PTMON_PT_RING_KB=32768"};
  command.insert(command.end(), program.begin(), program.end());
  const Outcome outcome = run(command);
  if (!fs::exists(folder / "dumps"))
    throw std::runtime_error("the program left no dump. " + outcome.errors);
  const decoder::Dump dump = decoder::read_dump(fs::directory_iterator(folder / "dumps")->path());
  for (const auto& [thread, trace] : dump.traces) {
    if (trace.head.has_wrapped != 0)
      throw std::runtime_error("a ring has wrapped. Give the program less to do");
  }

  const auto start = std::chrono::steady_clock::now();
  const Timeline timeline = decoder::Decoder().decode(dump);
  const std::chrono::duration<double> time = std::chrono::steady_clock::now() - start;
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  fmt::print("{} instructions to a Timeline of {} events in {:.2f} s and {} MB\n",
             timeline.address_recovery.instructions, timeline.events.size(), time.count(),
             usage.ru_maxrss / 1024);

  const AddressTally tally = tally_addresses(dump, read_true_steps(folder));
  size_t wrong = 0;
  for (const auto& [place, count] : tally.wrong) {
    fmt::print("  {} wrong at {}\n", count, place);
    wrong += count;
  }
  fmt::print("{} accesses, {:.0f}% with an address, {} wrong\n", tally.accesses,
             100.0 * static_cast<double>(tally.known) / static_cast<double>(tally.accesses), wrong);
}

}  // namespace
}  // namespace ptmon::testing

int main(int count, char** arguments) {
  std::string folder = "/tmp/ptmon-bench-XXXXXX";
  int status = 0;
  try {
    if (count < 2 || mkdtemp(folder.data()) == nullptr)
      throw std::runtime_error("usage: address_bench PROGRAM...");
    ptmon::testing::measure({arguments + 1, arguments + count}, folder);
  } catch (const std::exception& error) {
    fmt::print(stderr, "{}\n", error.what());
    status = 1;
  }
  std::error_code ignored;
  std::filesystem::remove_all(folder, ignored);
  return status;
}
