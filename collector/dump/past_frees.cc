#include "collector/dump/past_frees.h"

#include "collector/host/per_run.h"
#include "collector/host/short_lock.h"
#include "collector/state/thread_table.h"
#include "common/os/syscall.h"

namespace ptmon::collector {
namespace {

// A thread that has recorded nothing for this long is taken to leave its table alone for a while.
constexpr uint64_t kIdleTime = 100 * os::kMillisecond;
// A crash may have stopped another failing thread in the middle of its copying.
constexpr uint64_t kLongestWait = 10 * os::kMillisecond;
// This many take about 3 MB of the dump.
constexpr size_t kMostFrees = 384 * FreeTable::kCapacity;

struct PreservedTable {
  uint32_t thread = 0;
  FreeTable::Copy copy;
};

PTMON_PER_RUN ShortLock preserved_lock;
PTMON_PER_RUN size_t preserved_count = 0;
// Only the pages of these that are used take memory.
constinit std::array<PreservedTable, 64> preserved_tables{};
constinit FreeTable::Copy current_table;
constinit std::array<format::PastFree, FreeTable::kCapacity> listed_frees{};

// A third of the room is shared equally. Recent frees may take all the rest, and older ones half of
// it.
class FreeBudget {
 public:
  FreeBudget(size_t thread_count, uint64_t recent_since)
      : for_each_(kThird / std::max<size_t>(thread_count, 1)), recent_since_(recent_since) {}

  // `frees` are sorted from the newest to the oldest. Returns how many of them to keep.
  size_t take(std::span<const format::PastFree> frees) {
    size_t kept = std::min(frees.size(), for_each_);
    for (; kept < frees.size(); ++kept) {
      const bool is_recent = frees[kept].not_before >= recent_since_;
      size_t& left = is_recent && recent_left_ > 0 ? recent_left_ : common_left_;
      if (left == 0) break;
      --left;
    }
    return kept;
  }

 private:
  static constexpr size_t kThird = kMostFrees / 3;

  size_t for_each_;
  uint64_t recent_since_;
  size_t recent_left_ = kThird;
  size_t common_left_ = kThird;
};

// Returns whether it wrote them all.
bool write_frees_of(format::RecordWriter& writer, const ThreadSlot& thread,
                    std::span<const PreservedTable> preserved, FreeBudget& budget) {
  const uint32_t number = thread.number;
  bool is_whole = true;
  const auto write = [&](const FreeTable::Copy& copy) {
    const auto frees = copy.list(thread.ring, listed_frees);
    const auto kept = frees.first(budget.take(frees));
    is_whole &= kept.size() == frees.size();
    // The slot of an ended thread may have been reused while it was copied.
    if (!kept.empty() && thread.number == number)
      writer.write(format::PastFrees{number}, std::as_bytes(kept));
  };
  current_table.take(thread.frees);
  for (const PreservedTable& table : preserved) {
    if (table.thread != number) continue;
    write(table.copy);
    current_table.subtract(table.copy);
  }
  write(current_table);
  return is_whole;
}

}  // namespace

void preserve_past_frees() {
  const ShortLock::Guard guard(preserved_lock, 0);
  if (!guard) return;
  const uint64_t time = os::now();
  preserved_count = 0;
  threads.for_each_running([&](const ThreadSlot& thread) {
    const bool is_busy = thread.frees.latest_timestamp() + kIdleTime > time;
    if (!is_busy || preserved_count == preserved_tables.size()) return;
    PreservedTable& table = preserved_tables[preserved_count++];
    table.thread = thread.number;
    table.copy.take(thread.frees);
  });
}

void write_past_frees(format::RecordWriter& writer, uint64_t recent_since) {
  const ShortLock::Guard guard(preserved_lock, kLongestWait);
  const auto preserved = std::span(preserved_tables).first(guard ? preserved_count : 0);
  format::Limit limit{.kind = format::LimitKind::kPastFrees};
  size_t thread_count = 0;
  threads.for_each([&](const ThreadSlot&) { ++thread_count; });
  FreeBudget budget(thread_count, recent_since);
  threads.for_each([&](const ThreadSlot& thread) {
    ++limit.wanted;
    if (write_frees_of(writer, thread, preserved, budget)) ++limit.kept;
  });
  if (limit.kept < limit.wanted) writer.write(limit);
}

}  // namespace ptmon::collector
