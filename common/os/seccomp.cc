#include "common/os/seccomp.h"

#include <fcntl.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include <array>
#include <csignal>

#include "common/os/syscall.h"
#include "common/os/text.h"

namespace ptmon::os {
namespace {

// Returns the child's id. The child uses no stack, since it has the caller's.
long make_call_in_child(long number) {
  long result = SYS_clone;
  uint64_t flags = kTrialCloneFlags;
  long stack = 0;
  asm volatile(
      "syscall\n"
      "test %%rax, %%rax; jnz 1f\n"
      "mov %[number], %%rax; mov $-1, %%rdi; mov %%rdi, %%rsi; mov %%rdi, %%rdx\n"
      "mov %%rdi, %%r10; mov %%rdi, %%r8; syscall\n"
      "mov %[exit], %%eax; xor %%edi, %%edi; syscall; ud2\n"
      "1:"
      : "+a"(result), "+D"(flags), "+S"(stack)
      : [number] "b"(number), [exit] "i"(SYS_exit_group)
      : "rcx", "r11", "cc", "memory");
  return result;
}

}  // namespace

bool is_filtered() { return sys(SYS_prctl, PR_GET_SECCOMP) != SECCOMP_MODE_DISABLED; }

TaskStatus read_task_status(std::string_view task) {
  Text<64> path;
  path << "/proc/" << task << "/status";
  const Descriptor file(sys(SYS_openat, AT_FDCWD, path.c_str(), O_RDONLY | O_CLOEXEC));
  std::array<char, kPageSize> buffer{};
  const long size = sys(SYS_read, file.get(), buffer.data(), buffer.size());
  TaskStatus status;
  for (std::string_view rest(buffer.data(), size < 0 ? 0 : static_cast<size_t>(size));
       !rest.empty();) {
    std::string_view line = take_item(rest, '\n');
    const std::string_view label = take_item(line, ':');
    const auto value = static_cast<uint32_t>(parse_number(trim(line), 10).value_or(0));
    if (label == "PPid") status.parent = value;
    if (label == "Threads") status.threads = value;
    if (label == "Seccomp") status.is_filtered = value != SECCOMP_MODE_DISABLED;
    if (label == "Seccomp_filters") status.filters = value;
  }
  return status;
}

bool survives_system_call(long number) {
  if (!is_filtered()) return true;
  // A value other than 0 and 1 could not be put back.
  const long dumpable = sys(SYS_prctl, PR_GET_DUMPABLE);
  if (dumpable != 0 && dumpable != 1) return false;
  const uint64_t all = ~uint64_t{0};
  uint64_t mask = 0;
  if (sys(SYS_rt_sigprocmask, SIG_SETMASK, &all, &mask, sizeof mask) != 0) return false;
  int status = -1;
  if (sys(SYS_prctl, PR_SET_DUMPABLE, 0) == 0) {
    if (const long child = make_call_in_child(number); child > 0)
      sys(SYS_wait4, child, &status, __WCLONE, nullptr);
    sys(SYS_prctl, PR_SET_DUMPABLE, dumpable);
  }
  sys(SYS_rt_sigprocmask, SIG_SETMASK, &mask, nullptr, sizeof mask);
  return status == 0;
}

}  // namespace ptmon::os
