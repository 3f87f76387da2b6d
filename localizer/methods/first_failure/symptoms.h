// What the way of failing says about its cause.
#pragma once

#include "localizer/evidence/accesses.h"

namespace ptmon::localizer::first_failure {

bool is_null_dereference(const AnalyzedRun& run);

// Whether the failure dereferenced a null that the code reckons with, by testing for it or by
// returning it as a constant. `find(key)->size` with a missing key fails in any order of the
// threads.
bool is_expected_null(const AnalyzedRun& run);

inline bool is_inside_free(const AnalyzedRun& run) {
  return run.failure && run.failure->is_inside_free;
}

// Whether a pointer led nowhere, or the allocator refused a block. No input can cause that in
// code that is correct for one thread.
bool is_memory_damage(const AnalyzedRun& run);

// Whether the read is of a reference count that some code changes without its lock, and has decided
// on the free of the block whose memory then went bad: `if (--item->references == 0) free(item);`.
bool is_fatal_count(const AnalyzedRun& run, const SliceVariable& variable,
                    const InferredRead& read);

}  // namespace ptmon::localizer::first_failure
