// The library's side of the probes. As each module loads, the library asks the driver for its patch
// and applies it (loading.cc). A probe then calls entry.S, which saves a ProbeFrame and goes on to
// the survey or to one of the callbacks at the end of this file (accesses.cc).
//
// A probe can run on any thread, between any two instructions, also in the program's signal
// handlers. So whatever it can reach is compiled without vector registers, calls nothing in libc
// that uses them, and leaves errno alone.
#pragma once

#include <pthread.h>

#include <array>
#include <csignal>
#include <cstdint>

#include "common/format/registers.h"
#include "lab/protocol/patch.h"

namespace ptmon::lab::runtime {

// The program's registers at a probe, as the stub saved them.
struct ProbeFrame {
  uint64_t flags;
  std::array<uint64_t, format::kRegisterCount> registers;
  uint64_t stub;  // the probe's return address
};
static_assert(sizeof(ProbeFrame) == 152);

format::Registers registers_of(const ProbeFrame& frame);

// Tells the driver of each module that is new, and patches in the probes that it answers with.
void probe_new_modules();

// The site at an address in any loaded module. Elsewhere the module's number is 0.
SiteKey site_at(uint64_t address);

// Reads up to eight bytes. False where that faults.
bool peek(uint64_t address, uint64_t size, uint64_t& value);

// Takes over the fault signals, behind the program's back.
void install_signal_handlers();
// On each new thread before it runs the program's code, and when it ends.
void prepare_thread_for_probes(uint32_t number);
void release_thread_from_probes();

// A thread's stack, or an empty extent if libc cannot tell. libc allocates for this.
patch::Extent stack_of(pthread_t thread);

// For the survey: the memory begins a new life, so its earlier users share nothing with later ones.
void survey_allocation(uint64_t address, uint64_t size);
// For the survey: freeing counts as a write to all of the block.
void survey_free(uint64_t address, uint64_t size);

// The probes call the following, which the higher layers define.

// Before an access. Returns when the thread may make it. `is_divisible` is as in patch::Site.
void on_access(Event access, bool is_divisible, const ProbeFrame& frame);
// At a function's entry or exit.
void on_boundary(const patch::Site& site, const ProbeFrame& frame);
// Before an instruction of a stepped run. It may send the thread elsewhere, through the frame.
void on_step(const patch::StepInfo& step, const patch::Header& header, ProbeFrame& frame);
// The process is about to die of this signal. The pc is the program's own, never a stub's.
void on_fatal_signal(const siginfo_t& info, const format::Registers& registers);

// What entry.S defines and calls.
#pragma GCC visibility push(hidden)
extern "C" {
void ptmon_lab_probe_entry();
void ptmon_lab_pass();
void ptmon_lab_return_from_probe();
void ptmon_lab_probe(ProbeFrame& frame);
bool ptmon_lab_read_word(uint64_t address, uint64_t& word);
void ptmon_lab_read_failed();
}
#pragma GCC visibility pop

}  // namespace ptmon::lab::runtime
