// How state is reset, so that a new field needs no matching line elsewhere.
//
// A run is the life of one process, and the child of a fork begins a new one. Only the forking
// thread exists there, so the library's locks, counters and requests must start afresh. Variables
// that are defined with PTMON_PER_RUN lie in one section, which the child fills with zeros.
#pragma once

#include <memory>

// For a small variable that starts as all zeros, which a test checks. Define it in a .cc file,
// since GCC cannot put several inline variables in one section.
#define PTMON_PER_RUN [[gnu::section("ptmon_per_run")]] constinit

namespace ptmon::collector {

// Gives objects their default values. Unlike assignment, this works for those with atomic members.
void renew(auto&... objects) { (std::construct_at(&objects), ...); }

}  // namespace ptmon::collector
