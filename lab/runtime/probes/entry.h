// What entry.S defines and calls.
#pragma once

#include <array>
#include <cstdint>

#include "lab/runtime/probes.h"

namespace ptmon::lab::runtime {

struct ProbeFrame {
  uint64_t flags;
  std::array<uint64_t, format::kRegisterCount> registers;
  uint64_t stub;  // the probe's return address
};
static_assert(sizeof(ProbeFrame) == 152);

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
