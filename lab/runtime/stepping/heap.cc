// The lives of heap blocks, as definitions of their bytes.

#include <algorithm>

#include "lab/runtime/stepping/memory.h"
#include "lab/runtime/stepping/stepping.h"

namespace ptmon::lab::runtime {
namespace {

using Kind = Definition::Kind;

// At each block's address: its latest allocation or free, with the size as the `value`. This is
// apart from the allocator's own records, which the program may have overwritten.
constinit Shadow blocks;

ForeignCall* current_call() {
  ThreadFlow* flow = flow_of_this_thread();
  return flow != nullptr && flow->calls.count > 0 ? &flow->calls.storage[flow->calls.count - 1]
                                                  : nullptr;
}

// The program's own call stands for the allocator's, which may be deep inside a library.
Definition heap_definition(Kind kind) {
  const ForeignCall* call = current_call();
  Definition definition = call != nullptr ? call->definition : Definition{};
  definition.kind = kind;
  definition.flags = 0;
  definition.serial = next_serial();
  return definition;
}

// The bytes that realloc keeps, keep their definitions. Returns how many they are.
uint64_t carry_over(uint64_t from, uint64_t to, uint64_t size) {
  const uint64_t kept = std::min<uint64_t>(size, blocks.at(from).value);
  if (from == to) return kept;
  uint64_t start = from;
  Definition current;
  const auto flush = [&](uint64_t end) { shadow.fill(to + (start - from), end - start, current); };
  shadow.read(from, kept, [&](const Definition& each, uint64_t at) {
    flush(at);
    start = at;
    current = each;
  });
  flush(from + kept);
  return kept;
}

void end_block(uint64_t address) {
  const Definition block = blocks.at(address);
  const HeapNote note{address, block.value, heap_definition(Kind::kFree), block};
  if (block.kind == Kind::kFree) note_misuse(note);
  if (block.kind != Kind::kAllocation) return;
  shadow.fill(address, note.size, note.by);
  blocks.fill(address, sizeof address, note.by);
  stepping_log().frees[stepping_log().summary.frees++ % SteppingLog::kMostFrees] = note;
}

}  // namespace

void follow_allocation(uint64_t address, uint64_t size, uint64_t guard_size) {
  ForeignCall* call = current_call();
  const uint64_t old = call != nullptr ? std::exchange(call->moved_block, 0) : 0;
  const uint64_t kept = old != 0 ? carry_over(old, address, size) : 0;
  if (old != 0 && old != address) end_block(old);
  const bool is_raw = call != nullptr && call->step->has(patch::StepInfo::kAllocatesRaw);
  shadow.fill(address + kept, size - kept,
              heap_definition(is_raw ? Kind::kAllocation : Kind::kForeign));
  shadow.fill(address + size, guard_size, heap_definition(Kind::kGuard));
  if (call != nullptr && call->suppresses_its_block)
    suppress_memory(address + kept, size - kept + guard_size);
  Definition block = heap_definition(Kind::kAllocation);
  block.value = static_cast<uint32_t>(size);
  blocks.fill(address, sizeof address, block);
}

void follow_free(uint64_t address) {
  ForeignCall* call = current_call();
  if (call != nullptr && call->step->has(patch::StepInfo::kMovesBlock) &&
      blocks.at(address).kind == Kind::kAllocation) {
    call->moved_block = address;
  } else {
    end_block(address);
  }
}

}  // namespace ptmon::lab::runtime
