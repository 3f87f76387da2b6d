// Where the slice of each kind of failure begins.
#pragma once

#include "analysis/x86/slicer.h"
#include "decoder/snapshot/symptom.h"

namespace ptmon::inference {

// What a slice adds to the distance when it goes on from a read to the sources of a store.
inline constexpr unsigned kThroughStore = 2;

// Innermost first, with null for each frame in the runtime.
using ActivationStack = std::span<x86::Activation* const>;

std::optional<x86::Point> find_main(const decoder::Snapshot& snapshot);

// If main has returned, the stack pointer that it had on entry. The frame of `exit` is in its
// place.
std::optional<uint64_t> entry_stack_of_main(const decoder::Snapshot& snapshot,
                                            const decoder::Symptom& symptom);

// For a crash or an exit. If main has returned this adds nothing, and the caller slices its result.
// `last_call` is the effect of the runtime routine in which the thread has ended.
void start_at_ending(x86::Slicer& slicer, ActivationStack stack, const format::Process& process,
                     x86::CallEffect last_call);

void start_at_wait(x86::Slicer& slicer, ActivationStack stack, unsigned distance);

// The threads to slice for a hang, each with its starting distance: the thread that the symptom
// names, then those that have long done nothing, and then the rest.
std::vector<std::pair<ThreadId, unsigned>> hung_threads(const decoder::Snapshot& snapshot,
                                                        const decoder::Symptom& symptom);

}  // namespace ptmon::inference
