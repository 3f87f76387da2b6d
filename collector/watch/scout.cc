#include "collector/watch/scout.h"

#include <pthread.h>

#include <algorithm>

#include "collector/state/self_memory.h"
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

void scout_sample(const format::Sample& sample, Candidates& candidates) {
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

void scout_pmu_sample(const format::PmuSample& sample, Candidates& candidates) {
  if (sample.registers.has(format::kRip))
    return scout_sample({sample.registers, sample.time, sample.thread}, candidates);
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

void scout_probe_hit(const format::Hit& hit, Candidates& candidates) {
  walk_code(hit.registers.pc(), [&](const x86::Instruction& instruction) {
    const x86::MemoryOperand* access = instruction.access();
    if (const auto address = access != nullptr ? access->address(hit.registers) : std::nullopt) {
      candidates.offer(*address, watchable_size(*access), Candidates::kProvedShared);
    }
    return false;
  });
}

void scout_locks(Candidates& candidates) {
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
