// Where the kernel writes in the caller's memory.
#pragma once

#include <sys/syscall.h>

#include <algorithm>
#include <array>

#include "common/binary/instruction.h"

namespace ptmon::decoder::addresses {

struct CallOutput {
  static constexpr uint32_t kCountInRdx = UINT32_MAX;

  uint64_t call;
  x86::Reg pointer = x86::kNoReg;  // none if it stores no pointer, count or index
  uint32_t size = 0;
};

// Null for a call that is not among the frequent ones.
inline const CallOutput* output_of(uint64_t call) {
  // clang-format off
  static constexpr auto kCalls = std::to_array<CallOutput>({
      {SYS_read, format::kRsi, CallOutput::kCountInRdx}, {SYS_pread64, format::kRsi, CallOutput::kCountInRdx},
      {SYS_recvfrom, format::kRsi, CallOutput::kCountInRdx}, {SYS_clock_gettime, format::kRsi, 16},
      {SYS_rt_sigprocmask, format::kRdx, 8}, {SYS_rt_sigaction, format::kRdx, 32}, {SYS_sigaltstack, format::kRsi, 24},
      {SYS_fstat, format::kRsi, 144}, {SYS_newfstatat, format::kRdx, 144}, {SYS_getrusage, format::kRsi, 144},
      {SYS_futex}, {SYS_write}, {SYS_writev}, {SYS_pwrite64}, {SYS_sendto}, {SYS_sendmsg}, {SYS_openat}, {SYS_close},
      {SYS_lseek}, {SYS_epoll_ctl}, {SYS_mmap}, {SYS_munmap}, {SYS_mprotect}, {SYS_madvise}, {SYS_brk},
      {SYS_getpid}, {SYS_gettid}, {SYS_tgkill}, {SYS_sched_yield}, {SYS_nanosleep}, {SYS_clock_nanosleep},
      {SYS_clone}, {SYS_clone3}, {SYS_set_robust_list}, {SYS_rseq}, {SYS_exit}});
  // clang-format on
  const auto* found = std::find_if(kCalls.begin(), kCalls.end(),
                                   [&](const CallOutput& entry) { return entry.call == call; });
  return found != kCalls.end() ? found : nullptr;
}

}  // namespace ptmon::decoder::addresses
