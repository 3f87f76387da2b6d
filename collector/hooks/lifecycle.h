// The collector, libptmon.so, is preloaded into an unmodified program, which is called the host.
// Its folders follow, and each includes only those before it.
//
// - host/: options, facts about the process, and tools that are safe in a signal handler
// - loader/: the loaded modules and their symbols, without the loader's lock
// - sandbox/: keeps the library within the host's seccomp filters
// - state/: what has been recorded, for each thread and by each source
// - dump/, rollback/, crash/: write a dump, retry a failure, and catch the fatal signals
// - watch/, hardware/: the sources that need perf events, and their budget
// - probes/: patches the instructions that a plan names, and records their accesses
// - helper/, hooks/: the library's own thread, and the functions that it interposes
//
// Host threads only append to their own rings until they fail. On them the library never throws,
// waits without limit, or uses the host's allocator. This file takes the library through the life
// of a process: loading, the first thread, each thread's start and end, and fork. Until the host
// starts a thread, the library installs no handler, starts no helper and leaves no dump.
#pragma once

#include <pthread.h>

#include <cstdint>

#include "collector/state/thread_table.h"

namespace ptmon::collector {

// Runs the library's constructor, which another library's may precede. Returns whether the process
// is monitored.
bool initialize();

// Installs what a process with threads needs. Returns whether they are to be monitored.
bool expect_threads();

size_t stack_size_of(const pthread_attr_t* attributes);

// In the creating thread. Null means that the new thread runs unmonitored.
ThreadSlot* prepare_thread(uintptr_t routine, uintptr_t argument, size_t stack_size);
void abandon_thread(ThreadSlot& slot);

// In the new thread, before its routine.
void enter_thread(ThreadSlot& self, uintptr_t stack_anchor);

}  // namespace ptmon::collector
