#pragma once

#include "decoder/snapshot/snapshot.h"

namespace ptmon::inference {

// Where the address of a stack variable goes, and so whether another thread could have it.
enum class Exposure { kPrivate, kLentToLibrary, kHandedOut };

// `offset` is from the stack pointer on entry to the function of `owner`.
Exposure exposure_of(const decoder::Snapshot& snapshot, const x86::Point& owner, int64_t offset);

}  // namespace ptmon::inference
