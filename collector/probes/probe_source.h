// The `probe` source records every access by the instructions that a plan names, to any number of
// objects, and needs no perf event.
//
// The helper replaces each such instruction, or one just before it, by a jump to a stub
// (module_patcher.h, stub.h). The stub calls the recorder (recorder.cc), which keeps a table of the
// last writer of each address. Every access logs its value and the entry that it found, so its
// thread's log alone says whose write it read. This is the last-writer tracking of Lucia and Ceze,
// "Data Provenance Tracking for Concurrent Programs", and needs no clock. The recorder also counts
// each pair of sites that met on one address, for the life of the process.
//
// This class runs on the helper. It follows the plan, the loaded modules and the budget. It takes
// the probes out while a debugger is attached, which would miss its breakpoints in copied code.
#pragma once

#include "collector/probes/module_patcher.h"
#include "collector/probes/probe_budget.h"

namespace ptmon::collector {

struct ProbeLog;

class ProbeSource {
 public:
  // It outlives the helper's restarts, and the child of a fork inherits it with the patched code.
  static ProbeSource& instance();

  // Arms what the plan asks for, if that has changed. Returns whether it has.
  bool follow_plan();

  // `other_cost` is what the plan's watchpoints have cost since the last tick.
  void tick(uint64_t other_cost);

  // Nothing enforces the budget without the helper, so the probes record nothing until it returns.
  void suspend();

 private:
  explicit ProbeSource(bool is_off);

  void read_plan();
  void apply(bool are_wanted);
  void publish(ProbeLog& log, std::span<const Stub> armed, bool are_wanted);
  void charge(ProbeLog& log, uint64_t other_cost);
  [[nodiscard]] bool has_modules_changed();

  // Totals of all threads, as of the last charge.
  struct Totals {
    uint64_t calls = 0;
    uint64_t accesses = 0;
    uint64_t busy_ticks = 0;
    uint64_t host_cpu = 0;
  };

  std::vector<std::byte> plan_bytes_;
  std::vector<WantedSite> sites_;
  std::vector<ModulePatcher> modules_;
  ProbeBudget budget_;
  bool is_off_;
  Totals charged_;
  uint64_t run_id_ = 0;
  uint64_t next_tick_ = 0;
  uint64_t next_module_search_ = 0;
  uint64_t other_cost_ = 0;
  uint32_t plan_version_ = 0;
  uint32_t unloadings_ = 0;
  bool are_armed_ = false;
  bool is_stale_ = false;  // the code may not be as the plan wants it
  bool is_changing_ = false;
};

}  // namespace ptmon::collector
