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
#include "collector/dump/thread_records.h"
#include "collector/state/command_line.h"
#include "collector/state/doorbell.h"
#include "collector/state/modules.h"
#include "collector/state/process.h"
#include "collector/state/self_memory.h"
#include "collector/state/short_lock.h"
#include "collector/state/trace_log.h"
#include "common/format/block_packer.h"

namespace ptmon::collector {
namespace {

using format::LimitKind;
using format::RecordWriter;
using format::Verdict;

constexpr size_t kKiB = 1024;
constexpr size_t kFailingStackBytes = 128 * kKiB;
constexpr size_t kOtherStackBytes = 32 * kKiB;
constexpr size_t kAllStacksBytes = 8 * kKiB * kKiB;
constexpr size_t kExpandedStacksBytes = 8 * kAllStacksBytes;
constexpr size_t kShortStackBytes = 4 * kKiB;
constexpr size_t kLeastStackBytes = 640;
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
  ThreadRecords threads;
  format::BlockPacker packer;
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
    const size_t top =
        std::min({thread->stack_anchor - thread->stack_begin, kOtherStackBytes, limit});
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

// A cycle may be too long for all of its members to be favoured.
bool is_central(const ThreadSlot& thread, const DumpRequest& request) {
  constexpr uint32_t kMostMembers = 64;
  const auto members =
      std::span(process.cycle).first(std::min<uint32_t>(process.cycle_length, kMostMembers));
  const uint32_t number = thread.number;
  return number == request.ending.failing_thread ||
         std::find(members.begin(), members.end(), number) != members.end();
}

// A failing thread has no slot if the table was full, or if libc started it without the hook.
bool fails_without_slot(const DumpRequest& request) {
  return request.ending.verdict == Verdict::kFailed && request.ending.failing_thread == 0 &&
         current_thread == nullptr && request.own_position.known != 0 &&
         os::thread_id() != helper_tid;
}

// How much of the next thread's stack to keep. `done` threads have taken `written` bytes of the
// file.
size_t stack_limit(Verdict verdict, size_t done, uint64_t written) {
  const size_t count = std::max(threads.live(), 1U);
  const size_t share = kAllStacksBytes / count;
  if (share >= kShortStackBytes)
    return verdict == Verdict::kPassed ? kShortStackBytes : std::min(share, kOtherStackBytes);
  // So many stacks fit only as far as they compress, and a reader has to expand them all.
  const bool is_in_budget = written <= kAllStacksBytes / 8 + done * share;
  return is_in_budget ? std::clamp(kExpandedStacksBytes / count, kLeastStackBytes, kShortStackBytes)
                      : kLeastStackBytes;
}

void write_threads(RecordWriter& writer, const DumpRequest& request) {
  const Verdict verdict = request.ending.verdict;
  if (const PastFailure* past = request.past) {
    return threads.for_each([&](const ThreadSlot& thread) {
      const bool has_failed = thread.number == past->thread;
      workspace.threads.write(thread, has_failed ? past->position : format::Registers(),
                              has_failed);
    });
  }
  format::Limit positions{.kind = LimitKind::kThreadPositions};
  const uint64_t size_before = writer.size();
  workspace.finder.find_all(request.means, [&](Sighting sighting) {
    const ThreadSlot& thread = *sighting.thread;
    if (is_positioned(thread, request)) sighting = {&thread, request.own_position};
    Priority priority =
        thread.number == request.ending.failing_thread ? Priority::kFailure : Priority::kRegisters;
    if (verdict != Verdict::kFailed) priority = Priority::kNone;
    workspace.memory.pointed_pages().add(thread.start_argument, priority);
    if (&thread != current_thread) {
      const bool central = is_central(thread, request);
      const size_t limit = stack_limit(verdict, positions.wanted, writer.size() - size_before);
      capture_stack(writer, sighting, central ? kOtherStackBytes : limit, verdict, priority);
      workspace.threads.write(thread, sighting.position, central);
    }
    if (!thread.is_running()) return;
    ++positions.wanted;
    if (sighting.position.has(format::kRsp)) ++positions.kept;
  });
  if (positions.kept < positions.wanted && verdict != Verdict::kPassed) writer.write(positions);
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

// What matters most comes first, so that the start of a damaged dump is of use.
void write_records(RecordWriter& writer, DumpRequest request) {
  const Verdict verdict = request.ending.verdict;
  const bool lacks_slot = fails_without_slot(request);
  if (lacks_slot) request.ending.failing_thread = threads.number_untracked_thread();
  workspace.memory.start(writer);
  // Before the hits, so that no hit is older than the dump and missing from it.
  write_process_records(writer, request.ending);
  writer.write(format::Arguments{command_line.left_out()}, format::bytes_of(command_line.text()));
  write_failure_details(writer, request);
  write_module_records(writer, workspace.modules);
  writer.end_block();

  workspace.threads.start(writer, holds_data(verdict));
  if (lacks_slot)
    workspace.threads.write_untracked(request.ending.failing_thread, request.own_position);
  if (current_thread != nullptr && request.past == nullptr)
    workspace.threads.write(*current_thread, request.own_position, true);
  capture_own_stack(writer, request);
  writer.end_block();

  write_trace_records(writer);
  if (verdict == Verdict::kFailed) write_past_frees(writer, workspace.threads.recent_since());
  write_threads(writer, request);
  workspace.threads.finish();
  write_watch_records(writer, true);
  write_pmu_records(writer);
  capture_module_memory(writer, workspace.modules, workspace.memory, holds_data(verdict));
  workspace.memory.finish();
  writer.finish();
}

}  // namespace

int write_dump(const DumpRequest& request, os::Path* path) {
  trace_log.stop(kLongestStop);
  ++workspace.finder.waiting_dumps;
  const ShortLock::Guard guard(workspace.lock,
                               2 * os::kSecond + threads.live() * kTimeForEachThread);
  --workspace.finder.waiting_dumps;
  if (!guard) return EBUSY;
  // The dump before may have let them go on.
  trace_log.stop(kLongestStop);
  // First of all, so that the other threads change as little as possible after a failure.
  if (request.is_dying) stop_every_thread();

  int error = open_file(request);
  const bool is_open = error == 0;
  if (is_open) {
    RecordWriter writer(format::kDumpMagic, DumpFile::append, &workspace.file, &workspace.packer);
    write_records(writer, request);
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
