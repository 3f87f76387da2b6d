#include "collector/sandbox/parts.h"

#include <asm/ioctls.h>
#include <linux/perf_event.h>
#include <sys/prctl.h>
#include <sys/socket.h>

#include <csignal>

#include "collector/sandbox/unread_filters.h"
#include "common/os/seccomp.h"
#include "common/os/syscall.h"

namespace ptmon::collector::sandbox {
namespace {

struct Need {
  Part part;
  std::string_view name;
  SystemCall call;
  Treatment tolerated;
};

// The arguments that filters commonly test are given. A part copes with the failure of some calls,
// and needs only to survive those.
#define PTMON_NEEDS(part, name, ...) \
  { Part::part, #name, {SYS_##name, {__VA_ARGS__}}, Treatment::kAllowed }
#define PTMON_TRIES(part, name, ...) \
  { Part::part, #name, {SYS_##name, {__VA_ARGS__}}, Treatment::kFails }

constexpr std::nullopt_t kAny = std::nullopt;
constexpr uint64_t kReadWrite = PROT_READ | PROT_WRITE;
constexpr uint64_t kAnonymous = MAP_PRIVATE | MAP_ANONYMOUS;

constexpr Need kNeeds[] = {
    // The vDSO usually serves these, but not with every clock source.
    PTMON_NEEDS(kClock, clock_gettime, CLOCK_MONOTONIC),
    PTMON_NEEDS(kClock, clock_gettime, CLOCK_REALTIME),

    PTMON_NEEDS(kCrashHandlers, rt_sigaction),
    PTMON_NEEDS(kCrashHandlers, rt_sigprocmask),
    PTMON_NEEDS(kCrashHandlers, rt_sigreturn),
    PTMON_NEEDS(kCrashHandlers, tgkill, kAny, kAny, SIGABRT),
    PTMON_NEEDS(kCrashHandlers, tgkill, kAny, kAny, SIGSEGV),

    PTMON_NEEDS(kStopSignal, rt_sigreturn),

    PTMON_NEEDS(kDumps, openat),
    PTMON_NEEDS(kDumps, newfstatat),
    PTMON_NEEDS(kDumps, mkdirat),
    PTMON_NEEDS(kDumps, geteuid),
    PTMON_NEEDS(kDumps, pipe2),
    PTMON_NEEDS(kDumps, read),
    PTMON_NEEDS(kDumps, write),
    PTMON_NEEDS(kDumps, close),
    PTMON_NEEDS(kDumps, renameat),

    PTMON_NEEDS(kRecovery, mmap, 0, kAny, kReadWrite, kAnonymous | MAP_NORESERVE),
    PTMON_NEEDS(kRecovery, clock_nanosleep, CLOCK_MONOTONIC),
    PTMON_NEEDS(kRecovery, getrusage),
    PTMON_NEEDS(kRecovery, pipe2),
    PTMON_NEEDS(kRecovery, read),
    PTMON_NEEDS(kRecovery, write),
    PTMON_NEEDS(kRecovery, close),
    PTMON_NEEDS(kRecovery, rt_sigaction),
    PTMON_NEEDS(kRecovery, rt_sigpending),
    PTMON_NEEDS(kRecovery, rt_sigprocmask),
    PTMON_NEEDS(kRecovery, rt_sigreturn),

    PTMON_NEEDS(kTimedLocks, futex, kAny, FUTEX_WAIT_BITSET_PRIVATE | FUTEX_CLOCK_REALTIME),
    // A timed wait goes on by this call after SIGSTOP, and an untimed one does not.
    PTMON_NEEDS(kTimedLocks, restart_syscall),

    // A filter for every thread may come before glibc has started this one.
    PTMON_NEEDS(kHelperStart, rseq),
    PTMON_TRIES(kHelperStart, set_robust_list),
    PTMON_NEEDS(kHelperStart, signalfd4),
    PTMON_NEEDS(kHelperStart, eventfd2),
    PTMON_NEEDS(kHelperStart, epoll_create1),
    PTMON_NEEDS(kHelperStart, timerfd_create, CLOCK_MONOTONIC),
    PTMON_NEEDS(kHelperStart, write),
    PTMON_TRIES(kHelperStart, socket, AF_UNIX, SOCK_STREAM, 0),
    PTMON_TRIES(kHelperStart, bind),
    PTMON_TRIES(kHelperStart, listen),

    PTMON_NEEDS(kHelper, epoll_wait),
    PTMON_NEEDS(kHelper, epoll_ctl),
    PTMON_NEEDS(kHelper, timerfd_settime),
    PTMON_NEEDS(kHelper, read),
    PTMON_NEEDS(kHelper, close),
    PTMON_NEEDS(kHelper, ioctl, kAny, FIONBIO),
    PTMON_NEEDS(kHelper, futex, kAny, FUTEX_WAIT_PRIVATE),
    PTMON_NEEDS(kHelper, futex, kAny, FUTEX_WAKE_PRIVATE),
    PTMON_NEEDS(kHelper, rt_sigprocmask),
    PTMON_NEEDS(kHelper, exit),
    PTMON_TRIES(kHelper, accept),
    PTMON_TRIES(kHelper, getsockopt, kAny, SOL_SOCKET, SO_PEERCRED),
    PTMON_TRIES(kHelper, geteuid),
    PTMON_TRIES(kHelper, recvfrom),
    PTMON_TRIES(kHelper, sendto),
    // For its share of libc's heap, and for its stack.
    PTMON_TRIES(kHelper, mmap, kAny, kAny, PROT_NONE, kAnonymous | MAP_NORESERVE),
    PTMON_TRIES(kHelper, mmap, kAny, kAny, kReadWrite, kAnonymous),
    PTMON_TRIES(kHelper, mprotect, kAny, kAny, kReadWrite),
    PTMON_TRIES(kHelper, munmap),
    PTMON_TRIES(kHelper, madvise, kAny, kAny, MADV_DONTNEED),

    PTMON_NEEDS(kHelperJoin, futex, kAny, FUTEX_WAIT_BITSET),
    PTMON_TRIES(kHelperJoin, munmap),

    PTMON_TRIES(kPerfEvents, perf_event_open),
    PTMON_NEEDS(kPerfEvents, ioctl, kAny, PERF_EVENT_IOC_ENABLE),
    PTMON_NEEDS(kPerfEvents, ioctl, kAny, PERF_EVENT_IOC_DISABLE),
    PTMON_NEEDS(kPerfEvents, ioctl, kAny, PERF_EVENT_IOC_REFRESH),
    PTMON_NEEDS(kPerfEvents, getrusage),

    PTMON_NEEDS(kProbes, mmap, kAny, kAny, kReadWrite, kAnonymous),
    PTMON_NEEDS(kProbes, mprotect, kAny, kAny, PROT_READ | PROT_EXEC),
    PTMON_NEEDS(kProbes, mremap, kAny, kAny, kAny, MREMAP_MAYMOVE | MREMAP_FIXED),
    PTMON_NEEDS(kProbes, munmap),

    PTMON_NEEDS(kTrials, clone, os::kTrialCloneFlags),
    PTMON_NEEDS(kTrials, wait4),
    PTMON_NEEDS(kTrials, exit_group),
    PTMON_NEEDS(kTrials, rt_sigprocmask),
    PTMON_NEEDS(kTrials, prctl, PR_GET_DUMPABLE),
    PTMON_NEEDS(kTrials, prctl, PR_SET_DUMPABLE),
};

#undef PTMON_NEEDS
#undef PTMON_TRIES

template <typename Judge>
std::string_view first_denied(Part part, Judge judge) {
  for (const Need& need : kNeeds) {
    if (need.part == part && judge(need.call) > need.tolerated) return need.name;
  }
  return {};
}

}  // namespace

std::string_view denied_call(Part part, const Filter* chain) {
  return first_denied(part, [&](const SystemCall& call) { return treatment_of(call, chain); });
}

bool can_run(Part part) {
  // A failing thread asks before it stops its trace, which every instruction shortens.
  if (!has_seen_filter() && part != Part::kPerfEvents) return true;
  return first_denied(part,
                      [](const SystemCall& call) {
                        return unread_filters_let_pass(call.number) ? treatment_here(call)
                                                                    : Treatment::kFatal;
                      })
      .empty();
}

bool can_run_anywhere(Part part) { return first_denied(part, treatment_anywhere).empty(); }

}  // namespace ptmon::collector::sandbox
