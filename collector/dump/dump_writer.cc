#include "collector/dump/dump_writer.h"

#include <linux/close_range.h>

#include <cerrno>
#include <csignal>

#include "collector/dump/dump_file.h"
#include "collector/dump/dump_name.h"
#include "collector/dump/hardware_records.h"
#include "collector/dump/memory_capture.h"
#include "collector/dump/module_records.h"
#include "collector/dump/past_frees.h"
#include "collector/dump/status_records.h"
#include "collector/state/command_line.h"
#include "collector/state/doorbell.h"
#include "collector/state/modules.h"
#include "collector/state/process.h"
#include "collector/state/self_memory.h"
#include "collector/state/short_lock.h"
#include "collector/state/trace_log.h"

namespace ptmon::collector {
namespace {

using format::LimitKind;
using format::RecordWriter;
using format::Verdict;

constexpr size_t kKiB = 1024;
constexpr size_t kFailingStackBytes = 128 * kKiB;
constexpr size_t kOtherStackBytes = 32 * kKiB;
constexpr size_t kAllStacksBytes = 8 * kKiB * kKiB;
constexpr size_t kShortStackBytes = 4 * kKiB;
// The frames of abort, and of an assertion or a throw above it, take up to half of this.
constexpr size_t kInnermostFramesBytes = 4 * kKiB;
constexpr uint64_t kLongestStop = 5 * os::kSecond;

// A signal stack has no room for these.
struct Workspace {
  ShortLock lock;
  DumpFile file;
  ModuleWalker modules;
  MemoryCapture memory;
  ThreadFinder finder;
  std::array<format::SyncEvent, SyncRing::kCapacity> events{};
  std::array<format::BlockingCall, BlockingLog::kCapacity> blocking_calls{};
  std::array<char, kKiB> text{};
};
constinit Workspace workspace;

std::string_view verdict_name(const DumpRequest& request) {
  if (request.recovery != nullptr && request.recovery->outcome == format::Outcome::kRecovered) {
    return "recovered";
  }
  const Verdict verdict = request.ending.verdict;
  if (verdict == Verdict::kLive) return "live";
  return verdict == Verdict::kPassed ? "passed" : "failed";
}

int open_file(const DumpRequest& request) {
  const DumpName name = name_dump(process.dumps + 1, verdict_name(request));
  const bool has_failed = request.ending.verdict == Verdict::kFailed;
  const int error = workspace.file.open(name.view(), has_failed, os::thread_id() == helper_tid);
  if (error != EMFILE || !request.is_dying || os::thread_id() == helper_tid) return error;
  // The process is dying, and this closes descriptors only in this thread's own copy of the table.
  os::sys(SYS_close_range, 3, 8, CLOSE_RANGE_UNSHARE);
  return workspace.file.open(name.view(), has_failed, false);
}

bool is_positioned(const ThreadSlot& thread, const DumpRequest& request) {
  return current_thread != nullptr
             ? &thread == current_thread
             : request.own_position.known != 0 && thread.number == request.ending.failing_thread;
}

// A trace needs the pointers that were set before it began.
bool holds_data(Verdict verdict) {
  return verdict == Verdict::kFailed || trace_log.locked_bytes > 0;
}

void write_thread(RecordWriter& writer, const ThreadSlot& thread, const format::Registers& position,
                  Verdict verdict) {
  const format::SyncEvent waiting{0, 0, thread.waiting, 0};
  const uint32_t number = thread.number;
  const bool joins = waiting.op() == format::SyncOp::kJoin;
  writer.write(
      format::Thread{.registers = position,
                     .start_routine = thread.start_routine,
                     .start_argument = thread.start_argument,
                     .stack_begin = thread.stack_begin,
                     .stack_anchor = thread.stack_anchor,
                     .started_at = thread.started_at,
                     .ended_at = thread.ended_at,
                     .waiting_for = joins ? threads.number_of(waiting.detail()) : waiting.detail(),
                     .waiting_site = thread.waiting_site,
                     .number = number,
                     .tid = thread.tid,
                     .routine_ordinal = thread.routine_ordinal,
                     .waiting_in = waiting.op()},
      format::bytes_of(thread_name(thread, workspace.text)));

  const auto write_events = [&](uint64_t first, std::span<const format::SyncEvent> events) {
    // The slot of an ended thread may have been reused while it was copied.
    if (events.empty() || thread.number != number) return;
    writer.write(format::SyncEvents{first, number}, std::as_bytes(events));
  };
  const auto first_events = thread.ring.first_events();
  for (size_t done = 0; done < first_events.size(); done += workspace.events.size()) {
    const size_t size = std::min(first_events.size() - done, workspace.events.size());
    std::copy_n(&first_events[done], size, workspace.events.begin());
    write_events(done, std::span(workspace.events).first(size));
  }
  const SyncRing::Copy latest = thread.ring.copy_latest(workspace.events, first_events.size());
  write_events(latest.first_sequence, latest.events);

  std::span<format::BlockingCall> calls = workspace.blocking_calls;
  const uint64_t lost = thread.blocking.copy(calls);
  if (!calls.empty() && thread.number == number)
    writer.write(format::BlockingCalls{lost, number}, std::as_bytes(calls));
  if (thread.argument_size > 0 && holds_data(verdict))
    writer.write(thread.argument_copy,
                 std::span(thread.argument_bytes).first(thread.argument_size));
}

void follow_registers(const format::Registers& position, Priority priority) {
  for (unsigned number = 0; number < format::kRip; ++number)
    workspace.memory.pointed_pages().add(position.values[number], priority);
}

// Where the frames of the thread end, if it is known.
std::optional<uintptr_t> end_of_stack(const Sighting& sighting) {
  if (sighting.thread == nullptr || !sighting.thread->is_on_stack(sighting.position.sp()))
    return std::nullopt;
  return sighting.thread->stack_anchor + kRedZoneBytes;
}

// `priority` is that of the pointers in the thread's registers.
void capture_stack(RecordWriter& writer, const Sighting& sighting, size_t limit, Verdict verdict,
                   Priority priority) {
  const auto& [thread, position, copied_at, copy] = sighting;
  if (!position.has(format::kRsp)) return;
  follow_registers(position, priority);
  const uintptr_t begin = copy.empty() ? position.sp() - kRedZoneBytes : copied_at;
  const std::optional<uintptr_t> end = end_of_stack(sighting);
  const size_t size =
      std::min({limit, end ? *end - begin : SIZE_MAX, copy.empty() ? SIZE_MAX : copy.size()});

  const size_t innermost =
      priority == Priority::kFailure ? std::min(size, kInnermostFramesBytes) : 0;
  const Priority outer = priority == Priority::kNone ? Priority::kNone : Priority::kStacks;
  if (copy.empty()) {
    workspace.memory.add_range(begin, innermost, priority);
    workspace.memory.add_range(begin + innermost, size - innermost, outer);
  } else {
    workspace.memory.add_copy(begin, copy.first(innermost), priority);
    workspace.memory.add_copy(begin + innermost, copy.first(size).subspan(innermost), outer);
  }
  // A passing run's stacks are short by design.
  if (end && begin + size < thread->stack_anchor && verdict != Verdict::kPassed) {
    writer.write(format::Limit{
        .kind = LimitKind::kStack, .thread = thread->number, .kept = size, .wanted = *end - begin});
  }
  // A handler on a signal stack has interrupted frames elsewhere.
  if (!end && thread != nullptr && priority != Priority::kNone) {
    const size_t top = std::min(thread->stack_anchor - thread->stack_begin, kOtherStackBytes);
    workspace.memory.add_range(thread->stack_anchor - top, top, Priority::kNone);
  }
}

void capture_own_stack(RecordWriter& writer, const DumpRequest& request) {
  const Verdict verdict = request.ending.verdict;
  if (const PastFailure* past = request.past) {
    for (const format::AwaitedRead& read : past->reads)
      workspace.memory.pointed_pages().add(read.address, Priority::kFailure);
    Sighting sighting{nullptr, past->position, past->stack_address, past->stack};
    threads.for_each([&](const ThreadSlot& thread) {
      if (thread.number == past->thread && thread.is_on_stack(past->position.sp()))
        sighting.thread = &thread;
    });
    // The stack has changed since, so nothing but the copy will do.
    return capture_stack(writer, sighting, past->stack.size(), verdict, Priority::kFailure);
  }
  if (request.ending.cause == format::Cause::kLockCycle) return;
  const bool failed = verdict == Verdict::kFailed;
  capture_stack(writer, {current_thread, request.own_position},
                failed ? kFailingStackBytes : kShortStackBytes, verdict,
                failed ? Priority::kFailure : Priority::kNone);
}

void write_threads(RecordWriter& writer, const DumpRequest& request) {
  const Verdict verdict = request.ending.verdict;
  if (const PastFailure* past = request.past) {
    return threads.for_each([&](const ThreadSlot& thread) {
      write_thread(writer, thread,
                   thread.number == past->thread ? past->position : format::Registers(), verdict);
    });
  }
  const size_t limit =
      std::clamp(kAllStacksBytes / std::max(threads.live(), 1U), kShortStackBytes,
                 verdict == Verdict::kPassed ? kShortStackBytes : kOtherStackBytes);
  format::Limit positions{.kind = LimitKind::kThreadPositions};
  workspace.finder.find_all(request.means, [&](Sighting sighting) {
    const ThreadSlot& thread = *sighting.thread;
    if (is_positioned(thread, request)) sighting = {&thread, request.own_position};
    Priority priority =
        thread.number == request.ending.failing_thread ? Priority::kFailure : Priority::kRegisters;
    if (verdict != Verdict::kFailed) priority = Priority::kNone;
    workspace.memory.pointed_pages().add(thread.start_argument, priority);
    if (&thread != current_thread) capture_stack(writer, sighting, limit, verdict, priority);
    write_thread(writer, thread, sighting.position, verdict);
    if (!thread.is_running()) return;
    ++positions.wanted;
    if (sighting.position.has(format::kRsp)) ++positions.kept;
  });
  if (positions.kept < positions.wanted && verdict != Verdict::kPassed) writer.write(positions);
}

void write_thread_limits(RecordWriter& writer) {
  if (const uint64_t untracked = threads.untracked(); untracked > 0) {
    const uint64_t tracked = threads.created();
    writer.write(format::Limit{
        .kind = LimitKind::kTrackedThreads, .kept = tracked, .wanted = tracked + untracked});
  }
  if (const uint64_t forgotten = threads.forgotten(); forgotten > 0) {
    uint64_t kept = 0;
    threads.for_each([&](const ThreadSlot& thread) { kept += thread.is_running() ? 0U : 1U; });
    writer.write(
        format::Limit{.kind = LimitKind::kEndedThreads, .kept = kept, .wanted = kept + forgotten});
  }
}

void write_failure_details(RecordWriter& writer, const DumpRequest& request) {
  if (request.ending.signal == SIGABRT && process.abort_message != nullptr &&
      *process.abort_message != nullptr) {
    const auto text = reinterpret_cast<uintptr_t>(&(*process.abort_message)->first_character);
    const std::string_view message = read_string(text, workspace.text);
    write_note(writer, format::NoteKind::kAbortMessage, message);
    if (message.size() == workspace.text.size())
      writer.write(format::Limit{.kind = LimitKind::kAbortMessage, .kept = message.size()});
  }
  if (request.recovery != nullptr) {
    writer.write(*request.recovery, format::bytes_of(request.recovery_reason));
  }
  if (request.past != nullptr) {
    write_note(writer, format::NoteKind::kAbortMessage, request.past->message);
    for (const format::AwaitedRead& read : request.past->reads) writer.write(read);
    return;
  }
  for (uint32_t i = 0, length = process.cycle_length; i < length; ++i) {
    writer.write(format::CycleMember{process.cycle[i]});
  }
}

}  // namespace

int write_dump(const DumpRequest& request, os::Path* path) {
  trace_log.stop(kLongestStop);
  ++workspace.finder.waiting_dumps;
  const ShortLock::Guard guard(workspace.lock, 2 * os::kSecond);
  --workspace.finder.waiting_dumps;
  if (!guard) return EBUSY;
  // The dump before may have let them go on.
  trace_log.stop(kLongestStop);
  // First of all, so that the other threads change as little as possible after a failure.
  if (request.is_dying) stop_every_thread();

  int error = open_file(request);
  const bool is_open = error == 0;
  if (is_open) {
    RecordWriter writer(format::kDumpMagic, DumpFile::append, &workspace.file);
    workspace.memory.start(writer);
    // Before the hits, so that no hit is older than the dump and missing from it.
    write_process_records(writer, request.ending);
    writer.write(format::Arguments{command_line.left_out()}, format::bytes_of(command_line.text()));
    write_trace_records(writer);
    write_failure_details(writer, request);
    capture_own_stack(writer, request);
    if (request.ending.verdict == Verdict::kFailed) write_past_frees(writer);
    write_threads(writer, request);
    write_thread_limits(writer);
    write_watch_records(writer, true);
    write_pmu_records(writer);
    write_module_records(writer, workspace.modules, workspace.memory,
                         holds_data(request.ending.verdict));
    workspace.memory.finish();
    writer.finish();
    error = workspace.file.commit();
  }
  if (error == 0) ++process.dumps;
  if (path != nullptr) path->clear() << workspace.file.path();
  if (!request.is_dying) trace_log.release();
  if (is_open) workspace.file.close();
  return error;
}

void reset_dump_writer_after_fork() {
  workspace.lock.reset();
  reset_past_frees_after_fork();
  workspace.finder.waiting_dumps = 0;
}

}  // namespace ptmon::collector
