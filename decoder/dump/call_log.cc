#include "decoder/dump/call_log.h"

#include <algorithm>
#include <unordered_map>

namespace ptmon::decoder {
namespace {

using format::SyncOp;

// Larger blocks are few. Kept apart, they do not widen the search among the others.
constexpr uint64_t kLargeBlock = 4096;

// Where the host replaces the allocator, an operator and the malloc inside it are both recorded.
bool repeats_inner_allocation(const Call& previous, const format::SyncEvent& event) {
  return event.op() == SyncOp::kAlloc && previous.op == SyncOp::kAlloc &&
         previous.object == event.object;
}

}  // namespace

CallLog::CallLog(const Dump& dump) : is_exact_(dump.hunt.has_value()) {
  uint32_t expected_thread = 1;
  bool lacks_threads = false;
  uint64_t first_end = format::kForever;
  for (const auto& [number, thread] : dump.threads) {
    uint64_t next_sequence = 0;
    for (const Dump::EventRun& run : thread.runs) {
      const size_t first_call = calls_.size();
      add_run(dump, thread, run);
      if (run.first_sequence > next_sequence && first_call < calls_.size()) {
        calls_[first_call].follows_gap = true;
        losses_[number].calls += run.first_sequence - next_sequence;
        const uint64_t until =
            std::min(calls_[first_call].time.end,
                     run.gap_ended_by != 0 ? run.gap_ended_by : format::kForever);
        losses_[number].until = until;
        whole_since_ = std::max(whole_since_, until);
      }
      next_sequence = run.first_sequence + run.events.size();
    }
    lacks_threads |= number != expected_thread;
    expected_thread = number + 1;
    if (thread.head.ended_at != 0) first_end = std::min(first_end, thread.head.ended_at);
  }
  // A missing thread's slot was reused, so it ended before every ended thread that remains.
  if (lacks_threads && first_end != format::kForever) all_threads_known_since_ = first_end;
  if (dump.cost.untracked_threads > 0 || !dump.damage.empty())
    all_threads_known_since_ = format::kForever;
  whole_since_ = (dump.cost.sources & format::kSync) != 0
                     ? std::max(whole_since_, all_threads_known_since_)
                     : format::kForever;
  std::ranges::stable_sort(calls_, {}, [](const Call& call) { return call.time.end; });
  replay_heap();
}

void CallLog::add_run(const Dump& dump, const Dump::Thread& thread, const Dump::EventRun& run) {
  const size_t first = calls_.size();
  size_t first_untimed = first;
  uint64_t last_timestamp = thread.head.started_at;
  const auto close_intervals = [&](uint64_t time) {
    for (; first_untimed < calls_.size(); ++first_untimed) calls_[first_untimed].time.end = time;
  };
  for (const format::SyncEvent& event : run.events) {
    if (event.op() == SyncOp::kCallers) {
      if (calls_.size() == first) continue;
      for (const uint64_t address : {event.object, event.site, event.detail()}) {
        if (address != 0) calls_.back().return_addresses.push_back(address);
      }
      continue;
    }
    if (calls_.size() > first && repeats_inner_allocation(calls_.back(), event)) {
      calls_.pop_back();
      first_untimed = std::min(first_untimed, calls_.size());
    }
    if (event.time != 0) last_timestamp = event.time;
    calls_.push_back({{last_timestamp, 0},
                      thread.head.number,
                      event.op(),
                      event.object,
                      event.detail(),
                      {event.site},
                      run.first_sequence + static_cast<uint64_t>(&event - run.events.data())});
    if (event.time != 0) close_intervals(event.time);
  }
  const bool is_last_run = &run == &thread.runs.back();
  close_intervals(is_last_run && thread.head.ended_at != 0
                      ? thread.head.ended_at
                      : std::max(dump.process.dumped_at, last_timestamp));
}

void CallLog::add_block(const Call& call) {
  BlockIndex& index = call.detail > kLargeBlock ? large_blocks_ : small_blocks_;
  Reuses& reuses = index.by_address[call.object];
  reuses.largest = std::max(reuses.largest, call.detail);
  index.largest = std::max(index.largest, call.detail);
  for (auto entry = reuses.entries.rbegin();
       entry != reuses.entries.rend() && entry->not_before > call.time.begin; ++entry)
    entry->not_before = call.time.begin;
  reuses.entries.push_back({call.time.begin, blocks_.size()});
  blocks_.push_back({call.object, call.detail, call.return_addresses[0], call.time.begin,
                     format::kForever, call.thread});
}

void CallLog::replay_heap() {
  std::unordered_map<uint64_t, size_t> latest;
  for (const Call& call : calls_) {
    if (call.op == SyncOp::kAlloc) {
      latest[call.object] = blocks_.size();
      add_block(call);
    } else if (call.op == SyncOp::kFree) {
      const auto found = latest.find(call.object);
      if (found == latest.end()) continue;
      Block& block = blocks_[found->second];
      block.freed_at = std::min(block.freed_at, call.time.end);
    }
  }
}

std::span<const Call* const> CallLog::calls_of(ThreadId thread) const {
  if (by_thread_.empty()) {
    for (const Call& call : calls_) by_thread_[call.thread].push_back(&call);
    for (auto& [number, calls] : by_thread_) std::ranges::sort(calls, {}, &Call::sequence);
  }
  return by_thread_[thread];
}

CallLog::Loss CallLog::loss_of(ThreadId thread) const {
  const auto found = losses_.find(thread);
  return found != losses_.end() ? found->second : Loss{};
}

void CallLog::find_block(const BlockIndex& index, uint64_t address, uint64_t time,
                         const Block*& latest) const {
  for (auto next = std::make_reverse_iterator(index.by_address.upper_bound(address));
       next != index.by_address.rend() && address - next->first < index.largest; ++next) {
    // No later block can overlap one that is still allocated.
    if (is_exact_ && latest != nullptr && latest->freed_at >= time) return;
    const auto& [begin, reuses] = *next;
    if (address - begin >= reuses.largest) continue;
    auto entry = std::ranges::upper_bound(reuses.entries, time, {}, &Reuses::Entry::not_before);
    while (entry != reuses.entries.begin()) {
      const Block& block = blocks_[(--entry)->block];
      if (latest != nullptr && &block < latest) break;
      if (address - begin < std::max<uint64_t>(block.size, 1) && block.allocated_at <= time)
        latest = &block;
    }
  }
}

const Block* CallLog::block_at(uint64_t address, uint64_t time) const {
  const Block* latest = nullptr;
  find_block(small_blocks_, address, time, latest);
  find_block(large_blocks_, address, time, latest);
  // After a free, calls that were lost may have handed the memory to someone else.
  if (latest != nullptr && latest->freed_at < std::min(time, whole_since_)) return nullptr;
  return latest;
}

std::vector<const Block*> CallLog::blocks_from(uint64_t site) const {
  std::vector<const Block*> blocks;
  for (const Block& block : blocks_) {
    if (block.site == site) blocks.push_back(&block);
  }
  return blocks;
}

}  // namespace ptmon::decoder
