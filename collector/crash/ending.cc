#include "collector/crash/ending.h"

#include "collector/dump/delivery.h"
#include "collector/rollback/recover.h"
#include "collector/rollback/reports.h"
#include "collector/state/process.h"
#include "collector/state/signal_scope.h"
#include "collector/state/trace_log.h"

namespace ptmon::collector {
namespace {

constexpr uint64_t kLongestWait = 5 * os::kSecond;

// Ample for an exit to finish, unless something blocks it.
constexpr uint64_t kHeadStart = 50 * os::kMillisecond;

constinit std::atomic<uint32_t> ending_thread = 0;
constinit std::atomic<bool> has_last_dump = false;

// These belong to that thread. The host's own signal stack may have no room to spare.
constinit DumpRequest request;
constinit os::Path dump_path;
alignas(16) constinit std::array<std::byte, 32UL * 1024> dump_stack{};

// A thread that comes second waits here for the process to end, and goes on only if it does not.
bool claim_ending() {
  const uint32_t self = os::thread_id();
  uint32_t first = 0;
  while (!ending_thread.compare_exchange_strong(first, self) && first != self) {
    if (!os::wait_until(ending_thread, kLongestWait, [](uint32_t owner) { return owner == 0; }))
      return false;
    os::sleep_for(kHeadStart);
    first = 0;
  }
  return true;
}

void write_request_on_dump_stack() {
  run_on_stack(dump_stack.data() + dump_stack.size(), [] {
    write_reports_at_end(request);
    const auto last =
        request.ending.verdict == format::Verdict::kFailed ? take_last_recovery() : std::nullopt;
    request.recovery = last ? &last->record : nullptr;
    request.recovery_reason = last ? last->reason : "";
    if (deliver_dump(request, dump_path) == 0) remove_replaced_dumps();
  });
}

// Another thread may yet overtake the one that has dumped.
void release_ending() {
  ending_thread = 0;
  os::wake_all(ending_thread);
}

void dump_signal(const siginfo_t& info, const ucontext_t& context, bool is_dying) {
  const uint64_t time = os::now();
  if (!process.leaves_dumps() || has_last_dump) return;
  const SignalScope quiet(SignalScope::kAllButStop);
  const format::Registers position = registers_of(context);
  trace_log.stop(kLongestWait, &position);
  if (!claim_ending()) return;
  const bool is_fault = info.si_code > 0;
  request.ending = {.fault_address = is_fault ? reinterpret_cast<uint64_t>(info.si_addr) : 0,
                    .failing_thread = own_thread_number(),
                    .signal = info.si_signo,
                    .signal_code = info.si_code,
                    .verdict = format::Verdict::kFailed,
                    .cause = format::Cause::kSignal,
                    .signalled_at = time};
  request.own_position = position;
  request.is_dying = is_dying;
  if (!has_last_dump) write_request_on_dump_stack();
  if (is_dying) return;
  has_last_dump = true;
  release_ending();
}

}  // namespace

void dump_for_signal(const siginfo_t& info, const ucontext_t& context) {
  dump_signal(info, context, true);
}

void dump_before_handler(const siginfo_t& info, const ucontext_t& context) {
  dump_signal(info, context, false);
}

void dump_for_exit(int status) {
  if (!process.leaves_dumps() || has_last_dump || ending_thread == os::thread_id()) return;
  const SignalScope quiet(SignalScope::kAllButStop);
  if ((status & 0xff) == 0) wait_for_retries();
  if (!claim_ending()) return;
  status &= 0xff;
  request.ending = {.failing_thread = status == 0 ? 0 : own_thread_number(),
                    .exit_status = status,
                    .verdict = status == 0 ? format::Verdict::kPassed : format::Verdict::kFailed,
                    .cause = format::Cause::kExit};
  request.own_position = registers_here();
  request.is_dying = false;
  write_request_on_dump_stack();
  // Handlers and the flushing of streams are still to come.
  release_ending();
}

void reset_ending_after_fork() {
  ending_thread = 0;
  has_last_dump = false;
}

}  // namespace ptmon::collector
