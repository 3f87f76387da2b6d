#include "collector/watch/candidates.h"

#include <pthread.h>

#include <algorithm>
#include <bit>

#include "collector/host/self_memory.h"
#include "collector/state/thread_table.h"
#include "common/binary/instruction.h"
#include "common/os/syscall.h"

namespace ptmon::collector {
namespace {

// Visits the straight-line code at `address`, while `visit` returns true.
template <typename Visit>
void walk_code(uintptr_t address, Visit visit) {
  std::array<std::byte, 96> buffer{};
  auto code = std::span<const std::byte>(buffer).first(read_memory(address, buffer));
  while (const auto instruction = x86::decode(code, address)) {
    const bool falls_through =
        instruction->flow == x86::Flow::kNext || instruction->flow == x86::Flow::kBranch;
    if (!falls_through || !visit(*instruction)) return;
    code = code.subspan(instruction->length);
    address = instruction->end();
  }
}

uint8_t watchable_size(const x86::MemoryOperand& operand) {
  return static_cast<uint8_t>(std::min<uint16_t>(operand.size, 8));
}

void offer_around_lock(const format::SyncEvent& acquisition, Candidates& candidates) {
  constexpr uintptr_t kMutex = sizeof(pthread_mutex_t);
  constexpr uintptr_t kCondition = sizeof(pthread_cond_t);
  const uintptr_t lock = acquisition.object;
  for (const uintptr_t address : {lock + kMutex, lock + kMutex + kCondition, lock - 8}) {
    candidates.offer(address, 8, Candidates::kNearSharedLock);
  }
  walk_code(acquisition.site, [&](const x86::Instruction& instruction) {
    const x86::MemoryOperand* access = instruction.access();
    if (access != nullptr && access->is_absolute()) {
      candidates.offer(static_cast<uintptr_t>(access->displacement), watchable_size(*access),
                       access->writes ? Candidates::kUnderSharedLock : Candidates::kNearSharedLock);
    }
    return true;
  });
}

}  // namespace

uint64_t Candidates::Entry::priority() const {
  const uint64_t wear = uint64_t{tries} + 1;
  return (uint64_t{score} << 20) / (score == kProvedShared ? wear : wear * wear * wear);
}

void Candidates::offer(uintptr_t address, uint8_t size, Hint hint) {
  const auto length = std::bit_floor(std::clamp<uint8_t>(size, 1, 8));
  address -= address % length;
  Entry* weakest = entries_.data();
  for (Entry& entry : entries_) {
    if (entry.location.address == address) {
      entry.score = std::max<uint32_t>(entry.score, hint);
      return;
    }
    if (entry.priority() < weakest->priority()) weakest = &entry;
  }
  const Entry fresh{{address, length}, hint, 0};
  if (fresh.priority() >= weakest->priority()) *weakest = fresh;
}

void Candidates::offer_sample(uintptr_t address, uint8_t size, uint32_t thread, bool is_global) {
  constexpr uintptr_t kLineBytes = 64;
  const uintptr_t number = address / kLineBytes;
  Line& line = lines_[number % lines_.size()];
  const bool shared = line.number == number && line.thread != thread;
  line = {number, thread};
  const Hint lone_hint = is_global ? kSampledGlobal : kSampled;
  offer(address, size, shared ? kSampledInSharedLine : lone_hint);
}

std::optional<Candidates::Location> Candidates::pick(std::span<const uintptr_t> busy) {
  Entry* best = nullptr;
  for (Entry& entry : entries_) {
    if (entry.score == 0 || (best != nullptr && entry.priority() <= best->priority())) continue;
    if (std::find(busy.begin(), busy.end(), entry.location.address) == busy.end()) best = &entry;
  }
  if (best == nullptr) return std::nullopt;
  best->tries = std::min(best->tries + 1, 1000U);
  best->location.is_shared = best->score == kProvedShared;
  return best->location;
}

void Candidates::mark_shared(uintptr_t address) {
  for (Entry& entry : entries_) {
    if (entry.location.address == address) entry.score = kProvedShared;
  }
}

void Candidates::mark_hot(uintptr_t address) {
  for (Entry& entry : entries_) {
    if (entry.location.address == address && entry.score >= kUnderSharedLock)
      entry.score = kProvedShared;
  }
}

void select_from_sample(const format::Sample& sample, Candidates& candidates) {
  constexpr uintptr_t kStackReach = 64UL * 1024;
  format::Registers registers = sample.registers;
  walk_code(registers.pc(), [&](const x86::Instruction& instruction) {
    const x86::MemoryOperand* access = instruction.access();
    const auto address = access != nullptr ? access->address(registers) : std::nullopt;
    if (address && *address - sample.registers.sp() + os::kPageSize > kStackReach) {
      candidates.offer_sample(*address, watchable_size(*access), sample.thread,
                              access->is_absolute());
      return false;
    }
    registers.known &= ~instruction.outputs;
    return true;
  });
}

void select_from_pmu_sample(const format::PmuSample& sample, Candidates& candidates) {
  if (sample.registers.has(format::kRip))
    return select_from_sample({sample.registers, sample.time, sample.thread}, candidates);
  if (sample.address == 0) return;
  walk_code(sample.instruction, [&](const x86::Instruction& instruction) {
    const x86::MemoryOperand* access = instruction.access();
    if (access == nullptr || access->thread_local_storage) return false;
    if (sample.is_contended != 0) {
      candidates.offer(sample.address, watchable_size(*access), Candidates::kContended);
    } else if (access->base != format::kRsp) {
      candidates.offer_sample(sample.address, watchable_size(*access), sample.thread,
                              access->is_absolute());
    }
    return false;
  });
}

void select_from_probe_hit(const format::Hit& hit, Candidates& candidates) {
  walk_code(hit.registers.pc(), [&](const x86::Instruction& instruction) {
    const x86::MemoryOperand* access = instruction.access();
    if (const auto address = access != nullptr ? access->address(hit.registers) : std::nullopt) {
      candidates.offer(*address, watchable_size(*access), Candidates::kProvedShared);
    }
    return false;
  });
}

void select_near_locks(Candidates& candidates) {
  struct Holder {
    uintptr_t lock;
    uint32_t thread;
    bool offered;
  };
  constexpr size_t kMostThreads = 32;
  constexpr size_t kMostLocks = 12;
  std::array<Holder, 251> holders{};
  std::array<format::SyncEvent, 96> buffer{};
  size_t visited = 0;
  size_t offered = 0;
  threads.for_each_running([&](const ThreadSlot& thread) {
    if (++visited > kMostThreads) return;
    for (const format::SyncEvent& event : thread.ring.copy_latest(buffer).events) {
      if (event.op() != format::SyncOp::kMutexLock) continue;
      Holder& holder = holders[event.object / 8 % holders.size()];
      if (holder.lock != event.object) holder = {event.object, thread.number, false};
      if (holder.thread == thread.number || holder.offered || offered == kMostLocks) continue;
      holder.offered = true;
      ++offered;
      offer_around_lock(event, candidates);
    }
  });
}

}  // namespace ptmon::collector
