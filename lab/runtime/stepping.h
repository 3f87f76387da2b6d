// Where probes and hooks meet execution suppression. See lab/protocol/stepping.h.
#pragma once

#include "lab/runtime/probes.h"
#include "lab/runtime/state.h"

namespace ptmon::lab::runtime {

inline bool follows_stores() { return arena()->orders.follows_stores; }

inline constinit bool has_stepping_begun = false;
inline bool is_stepping() { return has_stepping_begun; }

// Before the instruction. It may send the thread elsewhere, through the frame.
void on_step(const patch::Stepped& step, const patch::Header& header, ProbeFrame& frame);

// Both during the caller's turn. `guard_size` bytes after the block belong to no other.
void follow_allocation(uint64_t address, uint64_t size, uint64_t guard_size);
void follow_free(uint64_t address);

// Tells the driver what the thread was doing.
void note_stepped_failure(const format::Registers& registers);

}  // namespace ptmon::lab::runtime
