#include "collector/rollback/retry.h"

#include <sys/ucontext.h>

#include <csignal>

#include "collector/dump/positions.h"
#include "collector/dump/status_records.h"
#include "collector/host/process.h"
#include "collector/host/self_memory.h"
#include "collector/rollback/incident.h"
#include "collector/rollback/workspace.h"
#include "collector/state/stub_map.h"
#include "common/os/kernel_action.h"

namespace ptmon::collector {
namespace {

bool comes_at_any_time(int signal) {
  constexpr int kCancel = 32;
  constexpr int kSetId = 33;
  // A watchdog may send SIGABRT at any time.
  if (signal == SIGABRT) return has_abort_handler;
  constexpr std::array kOthers{SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGTRAP, SIGSYS, kCancel, kSetId};
  return std::find(kOthers.begin(), kOthers.end(), signal) == kOthers.end();
}

// A frame shows by its code segment, and by a pointer to the vector registers just above it. These
// count words back from that pointer.
constexpr size_t kPointerWord = offsetof(mcontext_t, fpregs) / sizeof(uint64_t);
constexpr size_t kBackToPc = kPointerWord - REG_RIP;
constexpr size_t kBackToSegments = kPointerWord - REG_CSGSFS;
constexpr uint64_t kUserCodeSegment = 0x33;
constexpr uint64_t kFarthestVectors = 1024;

// Thousands of times what a region without a loop takes.
constexpr uint64_t kMuchCpuTime = 20 * os::kMillisecond;

// Room for the region's callees, the monitor's trap, and the kernel's frame below either.
constexpr uint64_t kDeepestSignalFrame = 32UL * 1024;
constexpr uint64_t kLargestSignalStack = 256UL * 1024;

// 0 if it cannot be read.
uint64_t cpu_time_of(const ThreadSlot& thread) {
  constexpr uint32_t kSchedulerTimeOfThread = 6;
  return os::read_clock(static_cast<clockid_t>(~thread.tid << 3 | kSchedulerTimeOfThread));
}

// A page fault or a debugger can stop a thread too, and the monitor has waits of its own.
bool is_in_hosts_system_call(const format::Registers& position) {
  return position.has(format::kRdi) &&
         !loaded_code().are_in_one_module(position.pc(), reinterpret_cast<uintptr_t>(&patches));
}

}  // namespace

HostHandlers find_host_handlers() {
  static constinit std::atomic<bool> exist = false;
  static constinit std::atomic<bool> use_signal_stack = false;
  for (int signal = 1; signal < NSIG; ++signal) {
    if (!comes_at_any_time(signal)) continue;
    os::KernelAction action;
    if (!os::read_action(signal, action)) return {true, true};
    // A one-shot handler that has run leaves only its flags.
    if (!action.has_handler() && (action.flags & SA_RESETHAND) == 0) continue;
    exist = true;
    if ((action.flags & SA_ONSTACK) != 0) use_signal_stack = true;
  }
  return {exist, use_signal_stack};
}

bool holds_signal_frame(uint64_t begin, uint64_t end, const recovery::CodeSet& code) {
  const auto is_libc_or_monitor = [](uint64_t pc) { return loaded_code().is_libc_or_monitor(pc); };
  std::array<uint64_t, 128> words{};
  for (uint64_t at = begin & ~uint64_t{7}; at < end; at += (words.size() - kBackToPc) * 8) {
    const auto part = std::span(words).first(std::min<uint64_t>(words.size(), (end - at) / 8));
    if (read_memory(at, std::as_writable_bytes(part)) != part.size_bytes()) return true;
    for (size_t i = kBackToPc; i < part.size(); ++i) {
      const bool is_frame = part[i] - (at + 8 * i) < kFarthestVectors &&
                            (part[i - kBackToSegments] & 0xffff) == kUserCodeSegment;
      const StubMap::Row* in_stub = is_frame ? stub_map.find(part[i - kBackToPc]) : nullptr;
      const uint64_t pc = in_stub != nullptr ? in_stub->original : part[i - kBackToPc];
      if (is_frame && (code.may_contain(pc) || is_libc_or_monitor(pc))) return true;
    }
  }
  return false;
}

void Retry::start(const ThreadSlot& thread, const recovery::Region& region, uint64_t point_sp,
                  uint64_t site_sp, uint64_t lock_site, uint64_t held_lock) {
  thread_ = &thread;
  thread_number_ = thread.number;
  events_ = thread.ring.count();
  point_sp_ = point_sp;
  site_sp_ = site_sp;
  calls_of_region_ = region.calls.size();
  has_loop_ = region.has_loop;
  allocates_ = false;
  for (size_t i = 0; i < region.calls.size(); ++i)
    allocates_ |= region.calls[i] >= recovery::Role::kMallocs;
  lock_site_ = lock_site;
  held_lock_ = held_lock;
  call_sites_ = region.call_sites;
  code_ = region.code;
  started_at_ = os::now();
  cpu_time_ = os::read_clock(CLOCK_THREAD_CPUTIME_ID);
  state_ = (state_ | kPhaseBits) + 1 + kRunning;
}

bool Retry::interrupt() {
  uint32_t running = (state_ & ~kPhaseBits) | kRunning;
  state_.compare_exchange_strong(running, (running & ~kPhaseBits) | kInterrupted);
  return (state_ & kPhaseBits) == kInterrupted;
}

void Retry::note_recovery(ReportHandle settled) {
  ++run_counters.recovered;
  settled.advance(Report::kResumed, Report::kSettled);
}

Retry::Calls Retry::calls() const {
  Calls calls;
  thread_->ring.visit_newest_first([&](const format::SyncEvent& event, uint64_t sequence) {
    if (sequence < events_) return false;
    // A region may repeat a lock call that has failed.
    if (event.op() == format::SyncOp::kCallers || event.op() == format::SyncOp::kFailed)
      return true;
    ++calls.all;
    if (event.object == held_lock_) ++calls.on_held_lock;
    if (call_sites_.contains(event.site) || (lock_site_ != 0 && event.site == lock_site_))
      ++calls.own;
    return true;
  });
  return calls;
}

// A region that ends with a lock held has made one call on it, so a second pass makes three.
bool Retry::has_repeated(const Calls& made, size_t calls_in_one_pass) const {
  return made.own > calls_in_one_pass && (held_lock_ == 0 || made.on_held_lock > 1);
}

// A lock's hook shows where its thread waits, but malloc may block unseen.
bool Retry::may_wait_in_region(const Calls& made) const {
  if (const uint64_t site = thread_->call.waiting_site; thread_->call.waiting != 0)
    return site == lock_site_ || call_sites_.contains(site);
  return allocates_ && made.own < calls_of_region_;
}

// A handler that has interrupted the retry runs below the point, or on a signal stack. That may be
// a variable of one of the thread's outer frames.
bool Retry::is_outside_handlers(uint64_t sp) const {
  const HostHandlers handlers = find_host_handlers();
  if (!handlers.exist) return true;
  if (!thread_->is_on_stack(sp) || !thread_->is_on_stack(point_sp_)) return false;
  const uint64_t end =
      handlers.use_signal_stack ? std::min(sp + kLargestSignalStack, thread_->stack_anchor) : 0;
  return !holds_signal_frame(sp, std::max(end, point_sp_), code_);
}

bool Retry::is_left_for(uint64_t pc, uint64_t sp) const {
  return pc != 0 && !code_.may_contain(pc) && is_outside_handlers(sp);
}

bool Retry::has_passed() const {
  if (!thread_->runs(thread_number_)) return true;
  const uint64_t cpu_time = cpu_time_of(*thread_);
  const Calls made = calls();
  bool has_moved_on = made.all > calls_of_region_;
  if (!may_wait_in_region(made)) {
    const Activity activity = activity_of(*thread_);
    const bool is_blocked = activity.kind == Activity::kBlocked;
    if (is_blocked && is_in_hosts_system_call(activity.position)) {
      return is_outside_handlers(activity.position.sp()) && !may_wait_in_region(made) &&
             cpu_time_of(*thread_) == cpu_time;
    }
    // Once a process has changed its user, /proc no longer tells where a thread is blocked.
    const bool is_blocked_elsewhere = is_blocked && activity.position.known == 0;
    // Time that was spent spinning in one of the region's own calls shows nothing.
    const bool has_made_own_calls = made.own >= calls_of_region_ + (lock_site_ != 0 ? 1 : 0);
    has_moved_on |= !has_loop_ && has_made_own_calls &&
                    (is_blocked_elsewhere || cpu_time > cpu_time_ + kMuchCpuTime);
  }
  if (!has_moved_on) return false;

  // While the thread stays in the region, nothing overwrites the frame of a handler that has run.
  const HostHandlers handlers = find_host_handlers();
  if (!handlers.exist) return true;
  return !handlers.use_signal_stack && thread_->is_on_stack(point_sp_) &&
         !holds_signal_frame(std::max(site_sp_ - kDeepestSignalFrame, thread_->stack_begin),
                             point_sp_, code_);
}

void Retry::settle_if_passed(const format::Registers& own_position) {
  uint32_t state = state_;
  if ((state & kPhaseBits) != kRunning) return;
  const ReportHandle settled = report;
  const bool is_own = thread_ == current_thread && thread_->number == thread_number_;
  // A signal that ends the process may have come while the region waited for a lock.
  const bool is_past =
      is_own ? thread_->call.waiting == 0 && is_left_for(own_position.pc(), own_position.sp())
             : has_passed();
  if (is_past && state_.compare_exchange_strong(state, state & ~kPhaseBits)) note_recovery(settled);
}

bool Retry::is_under_way() const {
  return (state_ & kPhaseBits) == kRunning && os::now() < started_at_ + Report::kLongestRetry;
}

bool settle_retries(const format::Registers& own_position) {
  bool is_any_under_way = false;
  threads.for_each([&](const ThreadSlot& thread) {
    Incident* incident = thread.incident;
    if (incident == nullptr || incident->run_id != this_run.id) return;
    incident->retry.settle_if_passed(own_position);
    is_any_under_way |= &thread != current_thread && incident->retry.is_under_way();
  });
  return is_any_under_way;
}

}  // namespace ptmon::collector
