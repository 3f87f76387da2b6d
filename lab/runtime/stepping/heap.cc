// The lives of heap blocks, as definitions of their bytes.

#include "lab/runtime/stepping.h"
#include "lab/runtime/stepping/memory.h"
#include "lab/runtime/stepping/threads.h"

namespace ptmon::lab::runtime {
namespace {

using Kind = Definition::Kind;

// At each block's address: its latest allocation or free, with the size as the `value`. This is
// apart from the allocator's own records, which the program may have overwritten.
constinit Shadow blocks;

const ForeignCall* current_call() {
  const Flow* flow = flow_of_this_thread();
  return flow != nullptr && flow->calls.count > 0 ? &flow->calls.items().back() : nullptr;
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

}  // namespace

void follow_allocation(uint64_t address, uint64_t size, uint64_t guard_size) {
  const ForeignCall* call = current_call();
  const bool is_raw = call != nullptr && call->allocates_raw;
  shadow.fill(address, size, heap_definition(is_raw ? Kind::kAllocation : Kind::kForeign));
  shadow.fill(address + size, guard_size, heap_definition(Kind::kGuard));
  if (call != nullptr && call->suppresses_its_block) suppress_memory(address, size + guard_size);
  Definition block = heap_definition(Kind::kAllocation);
  block.value = static_cast<uint32_t>(size);
  blocks.fill(address, sizeof address, block);
}

void follow_free(uint64_t address) {
  const Definition block = blocks.at(address);
  const HeapNote note{address, block.value, heap_definition(Kind::kFree), block};
  if (block.kind == Kind::kFree) note_misuse(note);
  if (block.kind != Kind::kAllocation) return;
  shadow.fill(address, note.size, note.by);
  blocks.fill(address, sizeof address, note.by);
  stepping_log().frees[stepping_log().summary.frees++ % SteppingLog::kMostFrees] = note;
}

}  // namespace ptmon::lab::runtime
