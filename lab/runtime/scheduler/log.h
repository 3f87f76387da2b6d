// Writes the trace. Only the running thread may log events.
#pragma once

#include "lab/runtime/scheduler/thread.h"

namespace ptmon::lab::runtime {

uint32_t next_ordinal(const Thread& self, SiteKey site);

// Returns the event's index, or kNoEvent if the log is full.
uint32_t append(const Event& event);

// A probe runs before its store, so the stored value is fetched when the library is next entered.
void fetch_stored_value();

void take_sample(const Thread& self, const StepKey& step, const format::Registers& registers);

// Marks the calls that the thread has open as ended by its failure.
void fail_open_calls();

// The registers at the probe that the thread is in, or else those of the calling function.
[[gnu::always_inline]] inline format::Registers registers_here(const Thread& self) {
  if (self.frame != nullptr) return registers_of(*self.frame);
  format::Registers registers;
  auto& values = registers.values;
  asm volatile(
      "mov %%rbx, %1; mov %%rbp, %2; mov %%rsp, %3; mov %%r12, %4; mov %%r13, %5; mov %%r14, %6;"
      "mov %%r15, %7; lea 0(%%rip), %0"
      : "=a"(values[format::kRip]), "=m"(values[format::kRbx]), "=m"(values[format::kRbp]),
        "=m"(values[format::kRsp]), "=m"(values[format::kR12]), "=m"(values[format::kR13]),
        "=m"(values[format::kR14]), "=m"(values[format::kR15]));
  for (const unsigned number : {format::kRip, format::kRbx, format::kRbp, format::kRsp,
                                format::kR12, format::kR13, format::kR14, format::kR15}) {
    registers.known |= uint64_t{1} << number;
  }
  return registers;
}

}  // namespace ptmon::lab::runtime
