// What the way of failing says about its cause.
#pragma once

#include "localizer/evidence/finding.h"

namespace ptmon::localizer::first_failure {

bool is_null_dereference(const AnalyzedRun& run);

// A null pointer that the code reckons with, by testing for it or by giving it as a constant. A
// lookup that finds nothing gives one in any order of the threads.
bool is_expected_null(const AnalyzedRun& run);

// A pointer that leads nowhere, or a block that the allocator refuses. No input can cause that in
// code that is correct for one thread.
bool is_memory_damage(const AnalyzedRun& run, const Failure& failure);

// A thread has found a count, which is changed without its lock, at its end, and has then freed the
// block whose memory went bad.
bool is_fatal_count(const AnalyzedRun& run, const Failure& failure, const FeedingVariable& variable,
                    const FeedingRead& read);

}  // namespace ptmon::localizer::first_failure
