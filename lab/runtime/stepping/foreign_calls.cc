// Calls into code without probes. Such a call is suppressed whole or not at all, since half of one
// could leave a lock of the library's taken.

#include <algorithm>

#include "lab/runtime/probes/ranges.h"
#include "lab/runtime/stepping/memory.h"

namespace ptmon::lab::runtime {
namespace {

using patch::Shape;
using patch::StepInfo;
using Kind = Definition::Kind;

constexpr uint64_t kWord = 8;
// A copy of no more than this keeps each word's origin.
constexpr uint64_t kLongestTracedCopy = 512;
// What a routine wrote is taken to end where so many bytes are as they were.
constexpr uint64_t kLongestGap = 16;

bool has_suppressed_bytes(const Execution& execution, const MemoryRange& range) {
  bool found = false;
  shadow.read(range.address, range.size, [&](const Definition& each, uint64_t at) {
    found |= in_force(execution, each, at).kind == Kind::kSuppressed;
  });
  return found;
}

void copy_by_words(const Execution& execution, const MemoryRange& from, const MemoryRange& to,
                   Definition whole) {
  // All is read first, since the two may overlap.
  static constinit std::array<Loaded, kLongestTracedCopy / kWord> words{};
  for (uint64_t offset = 0; offset < to.size; offset += kWord) {
    words[offset / kWord] =
        load(execution, {from.address + offset, from.address}, std::min(kWord, to.size - offset));
  }
  store(execution.flow, to.address, to.size, whole);
  whole = execution.flow.last_store;
  for (uint64_t offset = 0; offset < to.size; offset += kWord) {
    const uint64_t size = std::min(kWord, to.size - offset);
    whole.value = words[offset / kWord].origin;
    shadow.fill(to.address + offset, size, whole);
    if (words[offset / kWord].is_suppressed) suppress_memory(to.address + offset, size);
  }
}

OriginId steering_of(const Execution& execution) {
  const bool is_string = execution.step.role == StepInfo::Role::kString;
  const Shape shape = execution.step.site.shape;
  if (shape == Shape::kCopyText || shape == Shape::kAppendText) return execution.flow.branch;
  return execution.flow.registers.origin(is_string ? format::kRcx : format::kRdx);
}

Definition range_definition(const Execution& execution) {
  Definition definition = definition_by(execution);
  definition.flags = Definition::kIsRange;
  if (execution.step.has(StepInfo::kWritesText)) definition.flags |= Definition::kIsText;
  definition.value = made_by(definition.site, execution.thread);
  definition.steering = steering_of(execution);
  return definition;
}

// Guesses without touching the address, since a fault is slow.
bool seems_to_be_memory(const Execution& execution, uint64_t address) {
  return (address >= execution.sp() && address < execution.thread.slot->stack_end) ||
         shadow.at(address).kind != Kind::kNone ||
         (module_of(site_at(address)) != 0 &&
          !execution.header.constants.contains(address - execution.header.bias));
}

// A routine such as `read` may fill all of its buffer, perhaps with what was there.
void claim_unwritten(const Execution& execution, const MemoryRange& buffer,
                     const Definition& definition) {
  shadow.change(buffer.address, buffer.size, [&](Definition& each, uint64_t at) {
    const Kind kind = in_force(execution, each, at).kind;
    if (kind == Kind::kAllocation || kind == Kind::kFrame || kind == Kind::kSuppressed)
      each = definition;
  });
}

void lend_arguments(const Execution& execution, ForeignCall& call) {
  call.lent.count = 0;
  for (const LastOperation::Input& input :
       std::span(call.attempted.inputs).first(call.attempted.input_count)) {
    if (!seems_to_be_memory(execution, input.value)) continue;
    shadow.change(input.value, kWord,
                  [](Definition& each, uint64_t) { each.flags |= Definition::kWasLent; });
    ForeignCall::Lent& lent = *call.lent.add();
    lent.address = input.value;
    // Other threads change a lock's later words, so only its first is compared.
    const size_t most = execution.step.has(StepInfo::kSynchronizes) ? 1 : lent.before.size();
    for (lent.words = 0; lent.words < most; ++lent.words) {
      if (!peek(lent.address + kWord * lent.words, kWord, lent.before[lent.words])) break;
    }
  }
}

// How far from its start the call has changed the memory.
uint64_t changed_size(const ForeignCall& call, const ForeignCall::Lent& lent) {
  const auto* before = reinterpret_cast<const uint8_t*>(lent.before.data());
  uint64_t size = 0;
  uint64_t now = 0;
  for (uint64_t offset = 0; offset < kWord * lent.words && offset < size + kLongestGap; ++offset) {
    if (!peek(lent.address + offset, 1, now)) break;
    if (now == before[offset]) continue;
    const Definition known = shadow.at(lent.address + offset);
    // Another thread's store, or the allocator's own.
    if (known.serial > call.definition.serial || (known.kind == Kind::kGuard && size + 1 < offset))
      break;
    size = offset + 1;
  }
  return size;
}

void finish_call(ThreadFlow& flow, const ForeignCall& call) {
  for (const ForeignCall::Lent& lent : call.lent.items()) {
    const uint64_t size = changed_size(call, lent);
    if (size == 0) continue;
    if (!call.is_undone) {
      store(flow, lent.address, size, call.definition);
      continue;
    }
    for (uint64_t offset = 0; offset < size; ++offset) {
      reinterpret_cast<volatile uint8_t*>(lent.address)[offset] =
          reinterpret_cast<const uint8_t*>(lent.before.data())[offset];
    }
    suppress_memory(lent.address, size);
  }
}

LastOperation attempted_call(const Execution& execution) {
  const StepInfo& step = execution.step;
  LastOperation attempted{.site = step.site.key, .check = execution.flow.check};
  attempted.kind = step.has(StepInfo::kNeverReturns) ? LastOperation::Kind::kGivingUp
                   : step.has(StepInfo::kUsesHeap)   ? LastOperation::Kind::kHeapCall
                                                     : LastOperation::Kind::kLibraryCall;
  for (const x86::Reg reg : x86::kArgumentRegs) {
    if ((execution.step.inputs & x86::bit(reg)) == 0) break;
    attempted.inputs[attempted.input_count++] = {execution.frame.registers[reg],
                                                 execution.flow.registers.origin(reg)};
  }
  return attempted;
}

}  // namespace

bool follow_ranges(const Execution& execution, bool is_suppressed) {
  const Shape shape = execution.step.site.shape;
  const auto [first, second] = ranges_of(execution.step.site, execution.frame);
  MemoryRange written = second.size != 0 ? second : first;
  // Appending leaves the old text as it is.
  if (written.action == Action::kUpdate && written.size >= first.size)
    written = {written.address + written.size - first.size, first.size, Action::kWrite};
  const bool writes = written.size != 0 && written.action != Action::kRead;
  const bool copies = (shape == Shape::kCopy || shape == Shape::kMoveString) && writes &&
                      written.size <= kLongestTracedCopy;
  const bool reads_suppressed =
      !copies && is_stepping() &&
      ((first.action == Action::kRead && has_suppressed_bytes(execution, first)) ||
       (second.action == Action::kRead && has_suppressed_bytes(execution, second)));
  if (is_suppressed || reads_suppressed) {
    // Suppressed text has no end that could be trusted.
    const bool is_bounded =
        !reads_suppressed || shape == Shape::kCopy || shape == Shape::kMoveString;
    if (writes) suppress_memory(written.address, is_bounded ? written.size : 1);
    return false;
  }
  if (!writes) return true;
  const Definition definition = range_definition(execution);
  if (execution.step.has(StepInfo::kWritesAtMost)) {
    claim_unwritten(execution, written, definition);
  } else if (copies) {
    copy_by_words(execution, first, written, definition);
  } else {
    store(execution.flow, written.address, written.size, definition);
  }
  return true;
}

bool begin_foreign_call(const Execution& execution) {
  const StepInfo& step = execution.step;
  ThreadFlow& flow = execution.flow;
  const bool has_ranges = step.site.shape != Shape::kOperand;
  const bool is_watched =
      !step.has(StepInfo::kUsesHeap) && !step.has(StepInfo::kNeverReturns) &&
      (!has_ranges || step.has(StepInfo::kWritesAtMost) || step.site.shape == Shape::kObject);
  if (!step.has(StepInfo::kNeverReturns)) {
    if (flow.registers.is_suppressed(execution.step.inputs)) return false;
    // Where only the call can tell what it writes, it is made and then undone.
    const bool is_skipped =
        (execution.is_point && !is_watched) || (flow.detour.is_on && !step.has(StepInfo::kLocks));
    if (has_ranges ? !follow_ranges(execution, is_skipped) : is_skipped) return false;
  }
  const uint64_t return_slot = execution.sp() - (step.has(StepInfo::kIsTail) ? 0 : kWord);
  enter_frame(flow, return_slot, definition_by(execution, Kind::kForeign));
  ForeignCall* call = flow.calls.add();
  if (call == nullptr) return true;
  call->sp_after = return_slot + kWord;
  call->definition = definition_by(execution);
  call->definition.value = made_by(step.site.key, execution.thread);
  call->definition.flags = Definition::kIsRange;
  if (step.has(StepInfo::kWritesText)) call->definition.flags |= Definition::kIsText;
  call->registers = flow.registers;
  call->attempted = attempted_call(execution);
  call->is_undone = execution.is_point;
  call->step = &step;
  call->moved_block = 0;
  call->suppresses_its_block = execution.is_birth;
  call->has_called_back = false;
  call->lent.count = 0;
  if (is_watched) lend_arguments(execution, *call);
  return true;
}

void settle_foreign_calls(const Execution& execution) {
  ThreadFlow& flow = execution.flow;
  for (; flow.calls.count > 0; --flow.calls.count) {
    ForeignCall& call = flow.calls.storage[flow.calls.count - 1];
    if (execution.sp() >= call.sp_after) {
      finish_call(flow, call);
      flow.registers = call.registers;
      flow.registers.define(kCallerSaved, returned_by(call.definition));
      if (call.is_undone) flow.registers.suppress(kCallerSaved);
      continue;
    }
    // An import that leads straight to probes is no foreign call after all.
    if (!call.has_called_back && execution.sp() == call.sp_after - kWord) continue;
    if (!std::exchange(call.has_called_back, true))
      flow.registers.define(kAllRegisters, made_by(call.definition.site, execution.thread));
    return;
  }
}

}  // namespace ptmon::lab::runtime
