// Where the slice of each kind of failure begins.
#pragma once

#include <span>

#include "analysis/x86/slicer.h"
#include "decoder/snapshot/symptom.h"

namespace ptmon::inference {

// What a slice adds to the distance when it goes on from a read to what fed a store.
inline constexpr unsigned kThroughStore = 2;

// Innermost first, with null for each frame in the runtime.
using ActivationStack = std::span<x86::Activation* const>;

std::optional<x86::Point> find_main(const decoder::Snapshot& snapshot);

// If main has returned, the stack pointer that it had on entry. `exit` stands where its frame was.
std::optional<uint64_t> entry_stack_of_main(const decoder::Snapshot& snapshot,
                                            const decoder::Symptom& symptom);

// Of a crash or an exit. If main has returned it adds nothing, and its result is to be sliced.
// `last_call` is the effect of the runtime routine in which the thread has ended.
void start_at_ending(x86::Slicer& slicer, ActivationStack stack, const format::Process& process,
                     x86::CallEffect last_call);

void start_at_wait(x86::Slicer& slicer, ActivationStack stack, unsigned distance);

// Each frame's call was made for a reason, and the nearest reason is the likeliest to be wrong.
void add_reasons(x86::Slicer& slicer, ActivationStack stack, unsigned distance, uint8_t guards);

// For a hang, with how far each is from the blame: the thread that the symptom names, then those
// that have long done nothing, and the rest.
std::vector<std::pair<ThreadId, unsigned>> hung_threads(const decoder::Snapshot& snapshot,
                                                        const decoder::Symptom& symptom);

}  // namespace ptmon::inference
