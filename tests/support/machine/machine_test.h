// A fixture that runs the real library on a simulated machine.
#pragma once

#include <fstream>
#include <sstream>

#include "decoder/decoder.h"
#include "tests/support/machine/address_oracle.h"
#include "tests/support/machine/sysfs_tree.h"
#include "tests/support/system_test.h"

namespace ptmon::testing {

class MachineTest : public SystemTest {
 protected:
  SysfsTree devices = slow_pt();
  int trace_error = 0;
  uint64_t lockable_kb = 1 << 20;

  // Each call makes a new machine.
  Command on_machine(const Command& program, const Environment& variables = {}) {
    machine_ = scratch() / ("machine-" + std::to_string(++machines_));
    write_tree(machine_ / "devices", devices);
    Command command{fs::path(PTMON_BUILD) / "tests/simulated_machine", machine_,
                    std::to_string(trace_error), std::to_string(lockable_kb), "env"};
    for (const auto& [name, value] : variables)
      command.push_back(std::string(name).append("=").append(value));
    command.insert(command.end(), program.begin(), program.end());
    return command;
  }

  // Stepping makes the helper look dear, and fills a ring with timing packets.
  Command monitored_on_machine(const Command& program, Environment more = {}) {
    more.insert(
        {{"PTMON_SOURCES", "pt,sync"}, {"PTMON_BUDGET", "100"}, {"PTMON_PT_RING_KB", "4096"}});
    return on_machine(program, monitored(more));
  }

  [[nodiscard]] std::string machine_file(const std::string& name) const {
    std::ostringstream contents;
    contents << std::ifstream(machine_ / name, std::ios::binary).rdbuf();
    return contents.str();
  }

  [[nodiscard]] std::string pid_on_machine() const {
    EXPECT_TRUE(eventually([&] { return machine_file("pid").ends_with("\n"); }));
    return std::to_string(std::stoi(machine_file("pid")));
  }

  [[nodiscard]] TrueSteps true_steps() const { return read_true_steps(machine_); }

  [[nodiscard]] decoder::Dump only_dump(const std::string& verdict = "") const {
    const std::vector<fs::path> found = dumps(verdict);
    if (found.size() != 1) throw std::runtime_error(std::to_string(found.size()) + " dumps");
    return decoder::read_dump(found[0]);
  }

  // The library does without filters where they would silently trace nothing.
  static bool refuses_filters(const Outcome& outcome) {
    return outcome.errors.find("overlayfs") != std::string::npos;
  }

 private:
  fs::path machine_;
  int machines_ = 0;
};

}  // namespace ptmon::testing
