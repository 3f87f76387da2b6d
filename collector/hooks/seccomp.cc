#include "collector/hooks/seccomp.h"

#include <linux/seccomp.h>

#include "collector/crash/handlers.h"
#include "collector/helper/helper_thread.h"
#include "collector/hooks/hook.h"
#include "collector/hooks/lifecycle.h"
#include "collector/host/announce.h"
#include "collector/host/helper_link.h"
#include "collector/host/process.h"
#include "collector/host/scopes.h"
#include "collector/host/self_memory.h"
#include "collector/rollback/back_out.h"
#include "collector/sandbox/parts.h"
#include "collector/sandbox/unread_filters.h"
#include "collector/state/probe_log.h"

namespace ptmon::collector {
namespace {

using sandbox::Filter;
using sandbox::Part;

void announce_loss(std::string_view call, std::string_view loss) {
  os::Text<400> line;
  line << "ptmon: the seccomp filter of process " << this_run.pid << " forbids " << call << ", so "
       << loss << ". kernel-config/README.md lists the system calls that each part needs.\n";
  announce(line.view());
}

std::string_view denied_to_helper(const Filter* chain) {
  const std::string_view call = denied_call(Part::kHelper, chain);
  return !call.empty() || helper.serving ? call : denied_call(Part::kHelperStart, chain);
}

// The coarse clock never enters the kernel and never reads the timestamp counter, which the
// strict mode turns off. But it cannot order events, so nothing may be recorded or dumped by it.
void turn_everything_off() {
  stop_helper();
  stop_recording_probes();
  remove_crash_handlers();
  process.is_turned_off = true;
  process.options.sources = 0;
  os::monotonic_clock = CLOCK_MONOTONIC_COARSE;
}

// Stops the parts that `chain` forbids and that would otherwise meet it, and says what is lost. The
// calling thread is about to install it, on itself or on every thread.
void disable_forbidden_parts(const Filter* chain, bool is_for_all) {
  has_seccomp_filter = true;
  if (process.is_turned_off) return;
  const bool has_clock = denied_call(Part::kClock, chain).empty();
  if (!has_clock || !denied_call(Part::kTimedLocks, chain).empty()) end_timed_waits();
  // A filter for one thread spares a helper that exists. That one can then write the thread's dump,
  // and end the process for it.
  const bool can_handle_crashes = denied_call(Part::kCrashHandlers, chain).empty();
  if (has_clock && !is_for_all && helper.exists) {
    if (!can_handle_crashes) catch_only_one_abort();
    return;
  }
  // The shells and scripts around a service stay silent.
  if (this_run.threaded) announce_losses(chain);
  if (!has_clock) return turn_everything_off();
  if (!denied_to_helper(chain).empty()) stop_helper();
  if (!can_handle_crashes) remove_crash_handlers();
}

using Program = std::span<const sock_filter>;

// Both prctl and seccomp take the filter's address as their third argument.
constexpr size_t kFilterArgument = 2;

struct Installation {
  HostCall call;
  long number;
  std::array<long, 6> words;
  unsigned flags = 0;

  // The kernel checks the flags and the caller's rights before it reads the instructions. So a
  // filter whose instructions lie nowhere shows whether a real one would be taken, and nothing is
  // given up for one that would not.
  [[nodiscard]] bool is_permitted() const {
    const sock_fprog nowhere{1, reinterpret_cast<sock_filter*>(sizeof(sock_filter))};
    std::array<long, 6> trial = words;
    trial[kFilterArgument] = os::syscall_word(&nowhere);
    return call(number, trial) < 0 && errno == EFAULT;
  }

  // A positive result is a listener's descriptor, or else a thread that could not take the filter.
  [[nodiscard]] bool has_succeeded(long result) const {
    return result == 0 || (result > 0 && (flags & SECCOMP_FILTER_FLAG_NEW_LISTENER) != 0);
  }
};

// The kernel answers a bad pointer with EFAULT, so it must not be followed blindly. Where nothing
// at all can be read through the kernel, the host is trusted.
std::optional<Program> program_at(uintptr_t address) {
  const bool can_check = read_value<uintptr_t>(address_of(&address)).has_value();
  if (address == 0 || (can_check && !read_value<sock_fprog>(address))) return std::nullopt;
  const auto& header = *reinterpret_cast<const sock_fprog*>(address);
  if (header.len == 0 || header.len > BPF_MAXINSNS || header.filter == nullptr) return std::nullopt;
  const Program program(header.filter, header.len);
  for (size_t i = 0; can_check && i < program.size(); i += os::kPageSize / sizeof(sock_filter)) {
    if (!read_value<sock_filter>(address_of(&program[i]))) return std::nullopt;
  }
  if (can_check && !read_value<sock_filter>(address_of(&program.back()))) return std::nullopt;
  return program;
}

// Returns the thread's future chain, or nothing if the kernel is going to refuse the filter. The
// strict mode allows the library no call, which the empty program stands for.
std::optional<const sandbox::Filter*> chain_after(const Installation& installation,
                                                  bool is_strict) {
  const ErrnoScope keep_errno;
  initialize();
  const std::optional<Program> program =
      is_strict ? Program()
                : program_at(static_cast<uintptr_t>(installation.words[kFilterArgument]));
  if (!program || (!is_strict && !installation.is_permitted())) return std::nullopt;
  sandbox::note_unread_filters();
  return sandbox::chain_with(*program);
}

// A child of vfork or of a raw clone has no helper, and may share all of the library's state with
// its parent. It does have dispositions of its own.
long install_in_child(const Installation& installation, const sandbox::Filter* chain) {
  if (!denied_call(sandbox::Part::kCrashHandlers, chain).empty()) restore_host_actions();
  const uint32_t pid = os::process_id();
  const long result = installation.call(installation.number, installation.words);
  if (installation.has_succeeded(result)) sandbox::set_chain_of_child(pid, chain);
  return result;
}

long install(const Installation& installation, const sandbox::Filter* chain) {
  const bool is_for_all = (installation.flags & SECCOMP_FILTER_FLAG_TSYNC) != 0;
  const sandbox::Filter* before = sandbox::own_chain();
  const sandbox::Filter* shared_before = nullptr;
  {
    const ErrnoScope keep_errno;
    disable_forbidden_parts(chain, is_for_all);
    sandbox::set_own_chain(chain);
    if (is_for_all) shared_before = sandbox::set_every_chain(chain);
  }
  const long result = installation.call(installation.number, installation.words);
  if (!installation.has_succeeded(result)) {
    sandbox::set_own_chain(before);
    if (is_for_all) sandbox::set_every_chain(shared_before);
  }
  return result;
}

}  // namespace

void announce_losses(const Filter* chain) {
  std::string_view call;
  const auto lacks = [&](Part part) { return !(call = denied_call(part, chain)).empty(); };
  if (lacks(Part::kClock)) return announce_loss(call, "it is not monitored");
  if (lacks(Part::kDumps)) return announce_loss(call, "it may leave no dump");
  if (lacks(Part::kCrashHandlers)) return announce_loss(call, "its crashes leave no dump");
  if (!(call = denied_to_helper(chain)).empty())
    announce_loss(call, "it leaves a dump only as it ends, and `ptmon` cannot reach it");
}

long call_that_may_confine(HostCall call, long number, const std::array<long, 6>& words) {
  const auto first = static_cast<unsigned>(words[0]);
  const auto second = static_cast<unsigned>(words[1]);
  const bool is_prctl = number == SYS_prctl;
  // libseccomp tests for the system call by asking for the strict mode with a flag, which fails.
  const bool is_strict = is_prctl ? first == PR_SET_SECCOMP && second == SECCOMP_MODE_STRICT
                                  : first == SECCOMP_SET_MODE_STRICT && second == 0;
  const bool is_filter = is_prctl ? first == PR_SET_SECCOMP && second == SECCOMP_MODE_FILTER
                                  : first == SECCOMP_SET_MODE_FILTER;
  const Installation installation{call, number, words, is_prctl ? 0 : second};
  const auto chain = is_strict || is_filter ? chain_after(installation, is_strict) : std::nullopt;
  if (!chain) return call(number, words);
  return this_run.is_own_process() ? install(installation, *chain)
                                   : install_in_child(installation, *chain);
}

}  // namespace ptmon::collector
