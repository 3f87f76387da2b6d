// The library's course through a process: loaded, first thread, each thread's start and end, fork.
// Until the host starts a thread, it only records, and installs nothing.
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
