#include "collector/hooks/seccomp.h"

#include <linux/seccomp.h>

#include "collector/crash/handlers.h"
#include "collector/hooks/errno_scope.h"
#include "collector/hooks/hook.h"
#include "collector/hooks/retreat.h"
#include "collector/lifecycle.h"
#include "collector/sandbox/parts.h"
#include "collector/sandbox/unread_filters.h"
#include "collector/state/process.h"
#include "collector/state/self_memory.h"

namespace ptmon::collector {
namespace {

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

// Nothing if the kernel is going to refuse it. The strict mode allows the library no call, which
// the empty program stands for.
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
    retreat_before(chain, is_for_all);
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
  return process.is_own_process() ? install(installation, *chain)
                                  : install_in_child(installation, *chain);
}

}  // namespace ptmon::collector
