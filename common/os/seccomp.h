// What the kernel tells of seccomp filters, and a trial of one system call under them. Nothing here
// allocates.
#pragma once

#include <sched.h>

#include <cstdint>
#include <string_view>

namespace ptmon::os {

// For the calling thread.
bool is_filtered();

struct TaskStatus {
  uint32_t parent = UINT32_MAX;
  uint32_t threads = 0;
  bool is_filtered = false;
  uint32_t filters = 0;  // Linux tells this from 5.9 on
};

// `task` is a name in /proc. What cannot be read keeps its default.
TaskStatus read_task_status(std::string_view task);

// The child of a trial shares the caller's memory, since a copy would make the caller fault on
// every page that it writes afterwards. It raises no SIGCHLD, and no debugger follows it.
inline constexpr uint64_t kTrialCloneFlags = CLONE_VM | CLONE_VFORK | CLONE_FILES | CLONE_UNTRACED;

// Whether the call returns at all. Under a filter it is tried, with invalid arguments, in a
// throwaway child. Only for a process with one thread: it is not dumpable meanwhile, since a child
// that dumped core would write the caller's memory, and before Linux 5.16 would kill the caller
// too.
bool survives_system_call(long number);

}  // namespace ptmon::os
