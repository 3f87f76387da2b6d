#include "collector/dump/past_frees.h"

#include "collector/state/short_lock.h"
#include "collector/state/thread_table.h"
#include "common/os/syscall.h"

namespace ptmon::collector {
namespace {

// A thread that has recorded nothing for this long is taken to leave its table alone for a while.
constexpr uint64_t kIdleTime = 100 * os::kMillisecond;
// A crash may have stopped another failing thread in the middle of its copying.
constexpr uint64_t kLongestWait = 10 * os::kMillisecond;
// This many take 8 MB of the dump.
constexpr size_t kMostFrees = 256 * FreeTable::kCapacity;

struct PreservedTable {
  uint32_t thread = 0;
  FreeTable::Copy copy;
};

// Only the pages that are used take memory.
struct Workspace {
  ShortLock lock;  // for the next two members
  size_t preserved_count = 0;
  std::array<PreservedTable, 64> preserved{};
  FreeTable::Copy current;
  std::array<format::PastFree, FreeTable::kCapacity> frees{};
};
constinit Workspace workspace;

// Returns how many frees it wrote.
size_t write_frees_of(format::RecordWriter& writer, const ThreadSlot& thread,
                      std::span<const PreservedTable> preserved) {
  const uint32_t number = thread.number;
  size_t written = 0;
  const auto write = [&](const FreeTable::Copy& copy) {
    const auto frees = copy.list(thread.ring, workspace.frees);
    // The slot of an ended thread may have been reused while it was copied.
    if (frees.empty() || thread.number != number) return;
    writer.write(format::PastFrees{number}, std::as_bytes(frees));
    written += frees.size();
  };
  workspace.current.take(thread.frees);
  for (const PreservedTable& table : preserved) {
    if (table.thread != number) continue;
    write(table.copy);
    workspace.current.subtract(table.copy);
  }
  write(workspace.current);
  return written;
}

}  // namespace

void preserve_past_frees() {
  const ShortLock::Guard guard(workspace.lock, 0);
  if (!guard) return;
  const uint64_t time = os::now();
  workspace.preserved_count = 0;
  threads.for_each([&](const ThreadSlot& thread) {
    const bool is_busy = thread.is_running() && thread.frees.latest_timestamp() + kIdleTime > time;
    if (!is_busy || workspace.preserved_count == workspace.preserved.size()) return;
    PreservedTable& table = workspace.preserved[workspace.preserved_count++];
    table.thread = thread.number;
    table.copy.take(thread.frees);
  });
}

void write_past_frees(format::RecordWriter& writer) {
  const ShortLock::Guard guard(workspace.lock, kLongestWait);
  const auto preserved =
      std::span(workspace.preserved).first(guard ? workspace.preserved_count : 0);
  format::Limit limit{.kind = format::LimitKind::kPastFrees};
  size_t written = 0;
  threads.for_each([&](const ThreadSlot& thread) {
    ++limit.wanted;
    if (written >= kMostFrees) return;
    ++limit.kept;
    written += write_frees_of(writer, thread, preserved);
  });
  if (limit.kept < limit.wanted) writer.write(limit);
}

void reset_past_frees_after_fork() {
  workspace.lock.reset();
  workspace.preserved_count = 0;
}

}  // namespace ptmon::collector
