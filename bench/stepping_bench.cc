// What execution suppression costs: pigz with libz, natively, with only stores followed, and with
// every instruction stepped.

#include <fmt/core.h>

#include "lab/launch/runner.h"

// NOLINTNEXTLINE(bugprone-exception-escape): an error ends the measurement
int main() {
  namespace lab = ptmon::lab;
  lab::Runner runner({.command = {"pigz", "-p2", "-c", "/usr/bin/bash"}, .modules = {"libz.so"}},
                     PTMON_BUILD "/lib/libptmon-lab.so");
  const auto native = static_cast<double>(runner.run({.is_native = true}).elapsed);
  runner.run({.probing = lab::Probing::kSurvey});
  fmt::print("{:<20} {:>10} {:>12} {:>12}\n", "", "x native", "probes run", "ns a probe");
  for (const auto& [name, start] :
       {std::pair{"before the point", lab::SteppingStart{UINT32_MAX, 0}},
        std::pair{"stepping", lab::SteppingStart{}}}) {
    const lab::Run run = runner.run({.probing = lab::Probing::kSteps, .stepping = {start}});
    if (!run.outcome.passed()) return 1;
    const auto elapsed = static_cast<double>(run.elapsed);
    const uint64_t steps = run.stepped->summary.steps;
    fmt::print("{:<20} {:>10.0f} {:>12} {:>12.0f}\n", name, elapsed / native, steps,
               elapsed / static_cast<double>(steps));
  }
}
