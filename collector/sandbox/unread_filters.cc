#include "collector/sandbox/unread_filters.h"

#include <algorithm>
#include <array>

#include "collector/sandbox/filters.h"
#include "collector/sandbox/parts.h"
#include "common/os/seccomp.h"
#include "common/os/syscall.h"
#include "common/os/text.h"

namespace ptmon::collector::sandbox {
namespace {

// systemd's @system-service or the default profile of a container runtime lacks each of these.
constexpr std::array<long, 4> kUnusualCalls{SYS_perf_event_open, SYS_process_vm_readv,
                                            SYS_pidfd_open, SYS_pidfd_getfd};

// A dump makes thousands of these calls, and counting the filters takes a read of /proc.
constexpr uint64_t kCountLifetime = os::kMillisecond;

constinit std::atomic<unsigned> known_unread = 0;  // for where /proc cannot tell
constinit std::atomic<unsigned> tried_filters = 0;
constinit std::array<std::atomic<bool>, kUnusualCalls.size()> has_survived{};

struct Count {
  uint64_t valid_until = 0;
  unsigned unread = 0;
};
[[gnu::tls_model("initial-exec")]] constinit thread_local Count latest_count;

unsigned count_unread() {
  if (!os::is_filtered()) return 0;
  const unsigned copied = own_chain() != nullptr ? own_chain()->depth : 0;
  if (const unsigned all = os::read_task_status("thread-self").filters; all != 0)
    return all - std::min(all, copied);
  return std::max(known_unread.load(), copied == 0 ? 1U : 0U);
}

unsigned recent_count() {
  const uint64_t time = os::now();
  if (time >= latest_count.valid_until) latest_count = {time + kCountLifetime, count_unread()};
  return latest_count.unread;
}

// A process that got its filter from the program that it ran before may be forbidden children.
// But container runtimes and service managers, which leave it with no parent or with the first
// process, have filters that allow them. So has a family that has passed its filter on by creating
// processes. One parent alone does not show that, since it may have confined itself afterwards.
bool seems_to_allow_children(os::TaskStatus task, unsigned unread) {
  for (int generation = 0; generation < 2 && task.parent > 1; ++generation) {
    os::Text<16> parent;
    task = os::read_task_status((parent << task.parent).view());
    if (!task.is_filtered || (task.filters != 0 && task.filters < unread)) return false;
  }
  return true;
}

}  // namespace

void note_unread_filters() { known_unread = std::max(known_unread.load(), count_unread()); }

void try_unusual_calls(bool is_asked_for) {
  const unsigned unread = count_unread();
  if (unread == 0 || unread == tried_filters) return;
  known_unread = unread;
  const os::TaskStatus own = os::read_task_status("thread-self");
  if (own.threads != 1 || !can_run(Part::kTrials)) return;
  if (!is_asked_for && !seems_to_allow_children(own, unread)) return;
  for (size_t i = 0; i < kUnusualCalls.size(); ++i)
    has_survived[i] = os::survives_system_call(kUnusualCalls[i]);
  tried_filters = unread;
}

bool unread_filters_let_pass(long number) {
  const auto* unusual = std::ranges::find(kUnusualCalls, number);
  if (unusual == kUnusualCalls.end() || recent_count() == 0) return true;
  return !has_untried_filter() &&
         has_survived[static_cast<size_t>(unusual - kUnusualCalls.begin())];
}

bool has_untried_filter() { return recent_count() != 0 && recent_count() != tried_filters; }

}  // namespace ptmon::collector::sandbox
