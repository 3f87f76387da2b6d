#include "lab/record/trace_records.h"

#include <tsl/robin_map.h>

#include <algorithm>
#include <numeric>
#include <unordered_set>

#include "common/mix_bits.h"
#include "lab/record/sharing.h"

namespace ptmon::lab {
namespace {

using format::ProbedAccess;
using format::SyncOp;

// How many accesses each cell may keep. The busiest give way, so a rare variable stays whole.
uint64_t most_per_cell(const std::vector<uint64_t>& counts, size_t budget) {
  constexpr uint64_t kLeast = 8;
  const auto fits = [&](uint64_t most) {
    return std::accumulate(counts.begin(), counts.end(), uint64_t{0},
                           [&](uint64_t sum, uint64_t n) { return sum + std::min(n, most); }) <=
           budget;
  };
  if (fits(UINT64_MAX)) return UINT64_MAX;
  uint64_t low = kLeast;
  for (uint64_t high = budget; low < high;) {
    const uint64_t middle = (low + high + 1) / 2;
    if (fits(middle)) {
      low = middle;
    } else {
      high = middle - 1;
    }
  }
  return low;
}

uint8_t flags_of(const Event& event) {
  return static_cast<uint8_t>((event.reads() ? ProbedAccess::kReads : 0) |
                              (event.writes() ? ProbedAccess::kWrites : 0) |
                              (event.has(Event::kHasValue) ? ProbedAccess::kHasValue : 0) |
                              (event.has(Event::kIsRange) ? ProbedAccess::kIsRange : 0));
}

void select_accesses(const Run& run, const Sharing& sharing, size_t budget, TraceRecords& records) {
  const auto is_shared = [&](size_t index) {
    return run.events[index].is_access() && sharing.subject[index] != Sharing::kPrivate;
  };
  std::vector<uint64_t> counts(sharing.cells.size());
  for (size_t index = 0; index < run.events.size(); ++index) {
    if (is_shared(index)) ++counts[sharing.subject[index]];
  }
  const uint64_t most = most_per_cell(counts, budget);
  std::ranges::fill(counts, 0U);
  std::vector<uint32_t> numbers(sharing.cells.size());
  tsl::robin_map<SiteKey, uint32_t, MixBits> sites;
  for (size_t index = run.events.size(); index-- > 0;) {
    if (!is_shared(index)) continue;
    const Event& event = run.events[index];
    const uint64_t time = run.started_at + event.time;
    const uint32_t cell = sharing.subject[index];
    const bool is_full = records.accesses.size() >= budget;
    if (is_full || counts[cell] == most) {
      uint64_t& since =
          is_full ? records.head.accesses_whole_since : records.cells[numbers[cell]].whole_since;
      since = std::max(since, time + 1);
      ++records.head.accesses_dropped;
      continue;
    }
    if (counts[cell]++ == 0) {
      numbers[cell] = static_cast<uint32_t>(records.cells.size());
      records.cells.push_back(sharing.cells[cell]);
    }
    const auto [site, is_new] = sites.try_emplace(event.site, static_cast<uint32_t>(sites.size()));
    if (is_new) records.sites.push_back(run.address_of(event.site));
    records.accesses.push_back(
        {time, event.value, site->second, numbers[cell], event.thread, flags_of(event)});
  }
  std::ranges::reverse(records.accesses);
}

format::SyncEvent sync_event_of(const Run& run, const Event& event) {
  const bool is_own = event.action == Action::kStart || event.action == Action::kEnd;
  const uint64_t site = is_own ? 0 : run.address_of(event.site);
  return {is_own ? event.thread : event.address, site != 0 ? site + 1 : 0,
          format::SyncEvent::pack(sync_op_of(event.action),
                                  event.action == Action::kAllocate ? event.size : 0),
          run.started_at + event.time};
}

// However early they are, thread calls order the rest, and heap calls name the accesses' memory.
void select_calls(const Run& run, const Sharing& sharing, size_t budget, TraceRecords& records) {
  const auto is_call = [&](const Event& event) {
    return sync_op_of(event.action) != SyncOp::kNone && event.thread - 1 < run.threads.size();
  };
  const auto total = static_cast<size_t>(std::ranges::count_if(run.events, is_call));
  const size_t early = total - std::min(total, budget);
  std::unordered_set<uint32_t> used_blocks;
  for (const format::Cell& cell : records.cells) {
    if (early > 0 && cell.lifetime != 0) used_blocks.insert(cell.lifetime);
  }
  records.calls.resize(run.threads.size());
  for (size_t index = 0, seen = 0; index < run.events.size(); ++index) {
    const Event& event = run.events[index];
    if (!is_call(event)) continue;
    TraceRecords::Calls& calls = records.calls[event.thread - 1];
    if (seen++ >= early) {
      calls.latest.push_back(sync_event_of(run, event));
    } else if (event.action >= Action::kCreate || used_blocks.contains(sharing.subject[index])) {
      calls.early.push_back(sync_event_of(run, event));
    } else {
      ++calls.dropped;
      ++records.head.calls_dropped;
      records.head.calls_whole_since = run.started_at + event.time + 1;
    }
  }
}

template <typename Item>
format::Bytes body_of(const std::vector<Item>& items) {
  return std::as_bytes(std::span(items));
}

}  // namespace

SyncOp sync_op_of(Action action) {
  switch (action) {
    case Action::kAllocate: return SyncOp::kAlloc;
    case Action::kFree: return SyncOp::kFree;
    case Action::kLock: return SyncOp::kMutexLock;
    case Action::kReadLock: return SyncOp::kReadLock;
    case Action::kLockFailed: return SyncOp::kFailed;
    case Action::kUnlock: return SyncOp::kMutexUnlock;
    case Action::kDestroy: return SyncOp::kMutexDestroy;
    case Action::kWait: return SyncOp::kCondWait;
    case Action::kWake: return SyncOp::kCondWake;
    case Action::kSignal: return SyncOp::kCondSignal;
    case Action::kTake: return SyncOp::kSemWait;
    case Action::kPost: return SyncOp::kSemPost;
    case Action::kArrive: return SyncOp::kBarrierArrive;
    case Action::kLeave: return SyncOp::kBarrierLeave;
    case Action::kCreate: return SyncOp::kCreate;
    case Action::kStart: return SyncOp::kStart;
    case Action::kEnd: return SyncOp::kEnd;
    case Action::kJoin: return SyncOp::kJoin;
    default: return SyncOp::kNone;
  }
}

TraceRecords select_records(const Run& run, const Proof* proof, const TraceBudget& budget) {
  TraceRecords records;
  const Sharing sharing = find_sharing(run, proof);
  select_accesses(run, sharing, budget.accesses, records);
  select_calls(run, sharing, budget.calls, records);
  records.head.events_lost = run.events_lost;
  if (run.events_lost != 0)
    records.head.traced_until = run.started_at + run.time_after(run.events.size());
  return records;
}

void TraceRecords::write(format::RecordWriter& writer) const {
  writer.write_raw(format::RecordType::kProbedSites, {}, body_of(sites));
  writer.write_raw(format::RecordType::kCells, {}, body_of(cells));
  writer.write_raw(format::RecordType::kProbedAccesses, {}, body_of(accesses));
  for (uint32_t thread = 1; thread <= calls.size(); ++thread) {
    const auto& [early, dropped, latest] = calls[thread - 1];
    if (!early.empty()) writer.write(format::SyncEvents{0, thread}, body_of(early));
    if (!latest.empty())
      writer.write(format::SyncEvents{early.size() + dropped, thread}, body_of(latest));
  }
}

}  // namespace ptmon::lab
