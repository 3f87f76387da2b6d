// Call stacks from registers and stack memory.
#pragma once

#include <functional>
#include <vector>

#include "analysis/x86/address_space.h"
#include "analysis/x86/unwind_table.h"

namespace ptmon::x86 {

// Innermost first. A function that left by a tail call is put back, as if it had made a plain call.
std::vector<Frame> unwind(const AddressSpace& space, const Frame& innermost, const ReadWord& read,
                          size_t most_frames = 64);

// The tail calls, innermost first, that lead from a function to one that `is_wanted`.
std::vector<Point> tail_calls_from(const AddressSpace& space, const std::optional<Point>& callee,
                                   const std::function<bool(const Point&)>& is_wanted);

}  // namespace ptmon::x86
