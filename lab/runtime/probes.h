// Where the probes meet the rest of the library. Whatever a probe can reach is compiled without
// vector registers, calls nothing in libc that uses them, and leaves errno alone.
#pragma once

#include <csignal>
#include <cstdint>

#include "common/format/registers.h"
#include "lab/protocol/event.h"

namespace ptmon::lab::runtime {

struct Access {
  SiteKey site = 0;
  uint64_t address = 0;
  uint64_t size = 0;
  Action action = Action::kRead;
  bool is_range = false;
  bool is_quiet = false;
  bool is_divisible = false;
};

// The program's registers at a probe, as the stub saved them.
struct ProbeFrame;
format::Registers registers_of(const ProbeFrame& frame);

// Tells the driver of each module that is new, and patches in the probes that it answers with.
void probe_new_modules();

// Of an address in any loaded module. Elsewhere the module's number is 0.
SiteKey site_at(uint64_t address);

// Reads up to eight bytes. False where that faults.
bool peek(uint64_t address, uint64_t size, uint64_t& value);

// Takes over the fault signals, behind the program's back.
void install_signal_handlers();
// On each new thread before it runs the program's code, and when it ends.
void prepare_thread_for_probes(uint32_t number);
void release_thread_from_probes();

// For the survey: the memory begins a new life, so its earlier users share nothing with later ones.
void survey_allocation(uint64_t address, uint64_t size);
// For the survey: freeing counts as a write to all of the block.
void survey_free(uint64_t address, uint64_t size);

// The probes call these two, which the scheduler's side defines.

// Before the access. It returns when the thread may make it.
void on_access(const Access& access, const ProbeFrame& frame);
// The process is about to die of it. The pc is the program's own, never a stub's.
void on_fatal_signal(const siginfo_t& info, const format::Registers& registers);

}  // namespace ptmon::lab::runtime
