#include "collector/hooks/retreat.h"

#include "collector/crash/handlers.h"
#include "collector/helper/helper_thread.h"
#include "collector/rollback/back_out.h"
#include "collector/sandbox/parts.h"
#include "collector/state/announce.h"
#include "collector/state/doorbell.h"
#include "collector/state/process.h"

namespace ptmon::collector {
namespace {

using sandbox::Filter;
using sandbox::Part;

void announce_loss(std::string_view call, std::string_view loss) {
  os::Text<400> line;
  line << "ptmon: the seccomp filter of process " << process.pid << " forbids " << call << ", so "
       << loss << ". kernel-config/README.md lists the system calls that each part needs.\n";
  announce(line.view());
}

std::string_view denied_to_helper(const Filter* chain) {
  const std::string_view call = denied_call(Part::kHelper, chain);
  return !call.empty() || is_helper_serving() ? call : denied_call(Part::kHelperStart, chain);
}

// The coarse clock never enters the kernel and never reads the time stamp counter, which the strict
// mode turns off. But it cannot order events, so nothing may be recorded or dumped by it.
void turn_everything_off() {
  stop_helper();
  remove_crash_handlers();
  process.is_turned_off = true;
  process.options.sources = 0;
  os::monotonic_clock = CLOCK_MONOTONIC_COARSE;
}

}  // namespace

void retreat_before(const Filter* chain, bool is_for_all) {
  if (process.is_turned_off) return;
  const bool has_clock = denied_call(Part::kClock, chain).empty();
  if (!has_clock || !denied_call(Part::kTimedLocks, chain).empty()) end_timed_waits();
  // A filter for one thread spares a helper that exists. That one can then write the thread's dump,
  // and end the process for it.
  const bool can_handle_crashes = denied_call(Part::kCrashHandlers, chain).empty();
  if (has_clock && !is_for_all && helper_exists) {
    if (!can_handle_crashes) catch_only_one_abort();
    return;
  }
  // The shells and scripts around a service stay silent.
  if (process.threaded) announce_losses(chain);
  if (!has_clock) return turn_everything_off();
  if (!denied_to_helper(chain).empty()) stop_helper();
  if (!can_handle_crashes) remove_crash_handlers();
}

void announce_losses(const Filter* chain) {
  std::string_view call;
  const auto lacks = [&](Part part) { return !(call = denied_call(part, chain)).empty(); };
  if (lacks(Part::kClock)) return announce_loss(call, "it is not monitored");
  if (lacks(Part::kDumps)) return announce_loss(call, "it may leave no dump");
  if (lacks(Part::kCrashHandlers)) return announce_loss(call, "its crashes leave no dump");
  if (!(call = denied_to_helper(chain)).empty())
    announce_loss(call, "it leaves a dump only as it ends, and `ptmon` cannot reach it");
}

}  // namespace ptmon::collector
