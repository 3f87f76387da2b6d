#include "collector/rollback/freed_memory.h"

#include <algorithm>
#include <array>

namespace ptmon::collector {
namespace {

using format::SyncEvent;
using format::SyncOp;

// A freed block whose allocation the rings have lost is taken to be at least this large.
constexpr uint64_t kLeastBlock = 64;

// The latest allocation that holds an address.
struct Block {
  const ThreadSlot* thread = nullptr;
  uint64_t begin = 0;
  uint64_t sequence = 0;
  uint64_t allocated_after = 0;
};

// Most events have no timestamp, and are bounded only by those of their neighbours.
void find_blocks(const ThreadSlot& thread, std::span<const UsedAddress> used,
                 std::span<Block> blocks) {
  std::array<uint32_t, kMostUsedAddresses> sequences{};
  std::array<uint32_t, kMostUsedAddresses> offsets{};
  uint64_t found = 0;
  uint64_t undated = 0;
  const uint64_t count = thread.ring.count();
  const auto date = [&](uint64_t time) {
    for (size_t i = 0; undated != 0; ++i, undated >>= 1) {
      if ((undated & 1) == 0 || (blocks[i].thread != nullptr && blocks[i].allocated_after > time))
        continue;
      blocks[i] = {&thread, used[i].address - offsets[i], count - sequences[i], time};
    }
  };
  thread.ring.visit_newest_first([&](const SyncEvent& event, uint64_t sequence) {
    for (size_t i = 0; event.op() == SyncOp::kAlloc && i < used.size(); ++i) {
      const uint64_t offset = used[i].address - event.object;
      if ((found >> i & 1) != 0 || offset >= std::min<uint64_t>(event.detail(), UINT32_MAX))
        continue;
      found |= uint64_t{1} << i;
      undated |= uint64_t{1} << i;
      offsets[i] = static_cast<uint32_t>(offset);
      sequences[i] = static_cast<uint32_t>(std::min<uint64_t>(count - sequence, UINT32_MAX));
    }
    if (event.time != 0) date(event.time);
    return true;
  });
  date(thread.started_at);
}

bool may_free(const ThreadSlot& thread, const SyncEvent& free, uint64_t sequence,
              uint64_t freed_before, const UsedAddress& used, const Block& block) {
  if (block.thread == nullptr) {
    return free.object == used.pointer || used.address - free.object < kLeastBlock;
  }
  if (free.object != block.begin) return false;
  const bool is_earlier =
      block.thread == &thread ? sequence < block.sequence : freed_before <= block.allocated_after;
  return !is_earlier || freed_before > used.known_since;
}

}  // namespace

size_t find_freed(const ThreadTable& table, std::span<const UsedAddress> used) {
  if (used.empty()) return 0;
  static constinit std::array<Block, kMostUsedAddresses> blocks{};
  blocks.fill({});
  table.for_each([&](const ThreadSlot& thread) { find_blocks(thread, used, blocks); });
  size_t freed = 0;
  while (freed < used.size() && blocks[freed].allocated_after <= used[freed].used_since) ++freed;
  table.for_each([&](const ThreadSlot& thread) {
    uint64_t freed_before = format::kForever;
    thread.ring.visit_newest_first([&](const SyncEvent& event, uint64_t sequence) {
      if (event.time != 0) freed_before = event.time;
      for (size_t i = 0; event.op() == SyncOp::kFree && i < freed; ++i) {
        if (may_free(thread, event, sequence, freed_before, used[i], blocks[i])) freed = i;
      }
      return freed == used.size();
    });
  });
  return freed;
}

}  // namespace ptmon::collector
