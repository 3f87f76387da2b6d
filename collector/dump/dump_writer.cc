#include "collector/dump/dump_writer.h"

#include <fcntl.h>
#include <linux/close_range.h>

#include <cerrno>
#include <csignal>

#include "collector/dump/dump_file.h"
#include "collector/dump/folder.h"
#include "collector/dump/jail_file.h"
#include "collector/dump/memory_capture.h"
#include "collector/dump/module_records.h"
#include "collector/dump/past_frees.h"
#include "collector/dump/probe_records.h"
#include "collector/dump/status_records.h"
#include "collector/dump/thread_records.h"
#include "collector/host/announce.h"
#include "collector/host/helper_link.h"
#include "collector/host/process.h"
#include "collector/host/self_memory.h"
#include "collector/host/short_lock.h"
#include "collector/loader/modules.h"
#include "collector/sandbox/parts.h"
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
  DumpFile file;
  ModuleWalker modules;
  MemoryCapture memory;
  ThreadFinder finder;
  ThreadRecords threads;
  format::BlockPacker packer;
  std::array<char, kKiB> text{};
};
constinit Workspace workspace;
PTMON_PER_RUN ShortLock workspace_lock;

std::string_view verdict_name(const DumpRequest& request) {
  if (request.recovery != nullptr && request.recovery->outcome == format::Outcome::kRecovered) {
    return "recovered";
  }
  const Verdict verdict = request.ending.verdict;
  if (verdict == Verdict::kLive) return "live";
  return verdict == Verdict::kPassed ? "passed" : "failed";
}

int open_file(const DumpRequest& request) {
  const DumpName name = name_dump(run_counters.dumps + 1, verdict_name(request));
  const bool has_failed = request.ending.verdict == Verdict::kFailed;
  const int error = workspace.file.open(name.view(), has_failed, os::thread_id() == helper.tid);
  if (error != EMFILE || !request.is_dying || os::thread_id() == helper.tid) return error;
  // The process is dying, and this closes descriptors only in this thread's own copy of the table.
  os::sys(SYS_close_range, 3, 8, CLOSE_RANGE_UNSHARE);
  return workspace.file.open(name.view(), has_failed, false);
}

bool is_positioned(const ThreadSlot& thread, const DumpRequest& request) {
  return current_thread != nullptr
             ? &thread == current_thread
             : request.own_position.known != 0 && thread.number == request.ending.failing_thread;
}

// Whether the dump holds global variables. A trace needs those for pointers that are older than it.
bool holds_data(Verdict verdict) {
  return verdict == Verdict::kFailed || trace_log.locked_bytes > 0;
}

void follow_registers(const format::Registers& position, Priority priority) {
  for (unsigned number = 0; number < format::kRip; ++number)
    workspace.memory.pointed_pages().add(position.values[number], priority);
}

// Where the frames of the thread end, if it is known.
std::optional<uintptr_t> end_of_stack(const ThreadSnapshot& snapshot) {
  if (snapshot.thread == nullptr || !snapshot.thread->is_on_stack(snapshot.position.sp()))
    return std::nullopt;
  return snapshot.thread->stack_anchor + kRedZoneBytes;
}

// `priority` is that of the pointers in the thread's registers.
void capture_stack(RecordWriter& writer, const ThreadSnapshot& snapshot, size_t limit,
                   Verdict verdict, Priority priority) {
  const auto& [thread, position, copied_at, copy] = snapshot;
  if (!position.has(format::kRsp)) return;
  follow_registers(position, priority);
  const uintptr_t begin = copy.empty() ? position.sp() - kRedZoneBytes : copied_at;
  const std::optional<uintptr_t> end = end_of_stack(snapshot);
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
    ThreadSnapshot snapshot{nullptr, past->position, past->stack_address, past->stack};
    threads.for_each([&](const ThreadSlot& thread) {
      if (thread.number == past->thread && thread.is_on_stack(past->position.sp()))
        snapshot.thread = &thread;
    });
    // The stack has changed since, so nothing but the copy will do.
    return capture_stack(writer, snapshot, past->stack.size(), verdict, Priority::kFailure);
  }
  if (request.ending.cause == format::Cause::kLockCycle) return;
  const bool failed = verdict == Verdict::kFailed;
  capture_stack(writer, {current_thread, request.own_position},
                failed ? kFailingStackBytes : kShortStackBytes, verdict,
                failed ? Priority::kFailure : Priority::kNone);
}

// Whether the thread has failed, or is one of the first members of the lock cycle.
bool is_central(const ThreadSlot& thread, const DumpRequest& request) {
  constexpr uint32_t kMostMembers = 64;
  const auto members =
      std::span(cycle_members).first(std::min<uint32_t>(cycle_length, kMostMembers));
  const uint32_t number = thread.number;
  return number == request.ending.failing_thread ||
         std::find(members.begin(), members.end(), number) != members.end();
}

// A failing thread has no slot if the table was full, or if libc started it without the hook.
bool fails_without_slot(const DumpRequest& request) {
  return request.ending.verdict == Verdict::kFailed && request.ending.failing_thread == 0 &&
         current_thread == nullptr && request.own_position.known != 0 &&
         os::thread_id() != helper.tid;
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
  workspace.finder.find_all(request.methods, [&](ThreadSnapshot snapshot) {
    const ThreadSlot& thread = *snapshot.thread;
    if (is_positioned(thread, request)) snapshot = {&thread, request.own_position};
    Priority priority =
        thread.number == request.ending.failing_thread ? Priority::kFailure : Priority::kRegisters;
    if (verdict != Verdict::kFailed) priority = Priority::kNone;
    workspace.memory.pointed_pages().add(thread.life.start_argument, priority);
    if (&thread != current_thread) {
      const bool central = is_central(thread, request);
      const size_t limit = stack_limit(verdict, positions.wanted, writer.size() - size_before);
      capture_stack(writer, snapshot, central ? kOtherStackBytes : limit, verdict, priority);
      workspace.threads.write(thread, snapshot.position, central);
    }
    if (!thread.is_running()) return;
    ++positions.wanted;
    if (snapshot.position.has(format::kRsp)) ++positions.kept;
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
  for (uint32_t i = 0, length = cycle_length; i < length; ++i) {
    writer.write(format::CycleMember{cycle_members[i]});
  }
}

// What matters most comes first, so that the start of a damaged dump is of use.
void write_records(RecordWriter& writer, DumpRequest request) {
  const Verdict verdict = request.ending.verdict;
  const bool lacks_slot = fails_without_slot(request);
  if (lacks_slot) request.ending.failing_thread = threads.number_untracked_thread();
  workspace.memory.start(writer);
  // The dump's time is taken before the hits are read, so that no earlier hit is missing from it.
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
  write_probe_records(writer, request.ending.failing_thread);
  if (verdict == Verdict::kFailed) write_past_frees(writer, workspace.threads.recent_since());
  write_threads(writer, request);
  workspace.threads.finish();
  write_watch_records(writer, true);
  write_pmu_records(writer);
  capture_module_memory(writer, workspace.modules, workspace.memory, holds_data(verdict));
  workspace.memory.finish();
  writer.finish();
}

// The folder, the file and a pipe to read memory through.
constexpr int kDescriptorsForADump = 4;

bool has_failed(const DumpRequest& request) {
  return request.ending.verdict == format::Verdict::kFailed;
}

bool has_spare_descriptors(int count) {
  if (count == 0) return true;
  const os::Descriptor spare(os::sys(SYS_openat, AT_FDCWD, "/", O_PATH | O_CLOEXEC));
  return spare.error() != EMFILE && has_spare_descriptors(count - 1);
}

bool needs_help() {
  return !sandbox::can_run(sandbox::Part::kDumps) || !has_spare_descriptors(kDescriptorsForADump) ||
         (jail_file.is_reserved() && jail_file.descriptor() < 0);
}

bool write_on_helper(const DumpRequest& request, os::Path& path, int& error) {
  // The thread stands still by itself, and must not be stopped for good like the others.
  ThreadSlot* self = current_thread;
  if (self != nullptr && request.is_dying) {
    self->stop.position = request.own_position;
    self->stop.state = StopState::kStopped;
  }
  return run_on_helper([&] { error = write_dump(request, path); });
}

void announce_outcome(int error, std::string_view path) {
  const std::string_view configured = process.options.folder.view();
  if (error == 0 && path.starts_with(configured)) return;
  os::Message line;
  line << "ptmon: process " << this_run.pid << " has failed, ";
  if (error == 0) {
    line << "and cannot write to " << configured << ". Its dump is " << path << "\n";
  } else if (!sandbox::can_run(sandbox::Part::kDumps)) {
    line << "but its seccomp filter forbids a dump. kernel-config/README.md lists the system calls "
            "that one needs.\n";
  } else {
    line << "but cannot write a dump to " << path << ": " << os::error_text(error)
         << (error == EMFILE
                 ? ". Raise its limit on open files.\n"
                 : ". Give PTMON_DIR a folder that it can write, with room to spare.\n");
  }
  announce(line.view());
}

}  // namespace

PTMON_PER_RUN std::atomic<uint32_t> cycle_length = 0;

int write_dump(const DumpRequest& request, os::Path& path) {
  trace_log.stop(kLongestStop);
  ++waiting_dumps;
  const ShortLock::Guard guard(workspace_lock,
                               2 * os::kSecond + threads.live() * kTimeForEachThread);
  --waiting_dumps;
  if (!guard) return EBUSY;
  // The dump that held the lock may have restarted the traces.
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
  if (error == 0) ++run_counters.dumps;
  path.clear() << workspace.file.path();
  if (!request.is_dying) trace_log.release();
  if (is_open) workspace.file.close();
  return error;
}

int write_dump_with_help(const DumpRequest& request, os::Path& path) {
  int error = 0;
  // A healthy exit does not wait for the helper.
  if (has_failed(request) && needs_help() && write_on_helper(request, path, error)) return error;
  return write_dump(request, path);
}

int deliver_dump(const DumpRequest& request, os::Path& path) {
  const int error = write_dump_with_help(request, path);
  if (has_failed(request)) announce_outcome(error, path.view());
  return error;
}

}  // namespace ptmon::collector
