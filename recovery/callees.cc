#include "recovery/callees.h"

#include "common/x86/library_calls.h"
#include "recovery/frame_index.h"

namespace ptmon::recovery {
namespace {

using x86::Flow;
using x86::Lanes;

constexpr size_t kMostScannedInAll = 8000;
constexpr size_t kMostScannedEach = 120;
constexpr unsigned kDeepestScan = 3;

std::optional<uint64_t> slot_of(const x86::Instruction& transfer) {
  const x86::MemoryOperand* slot = transfer.load();
  if (slot == nullptr || !slot->is_absolute()) return std::nullopt;
  return static_cast<uint64_t>(slot->displacement);
}

// Conventions such as ms_abi and preserve_most save registers that are scratch in the usual one.
bool saves_scratch_registers(Code& code, uint64_t entry) {
  constexpr x86::RegSet kUsuallyPushed = x86::kCalleeSaved | x86::bit(format::kRax);
  for (int count = 0; count < 16; ++count) {
    const auto next = x86::decode(code.bytes_at(entry), entry);
    if (!next || next->flow != Flow::kNext) break;
    const bool pushes = next->operation == x86::Operation::kPush;
    if (pushes && (x86::bit(next->destination.reg) & ~kUsuallyPushed) != 0) return true;
    entry = next->end();
  }
  return false;
}

// Arguments take their registers in order, so none follows one that is undefined.
Lanes arguments_after(const Lanes& undefined) {
  for (unsigned i = 0; i < x86::kArgumentRegs.size(); ++i) {
    if (undefined.parts_of(x86::kArgumentRegs[i]) == Lanes::kWhole) {
      return x86::integer_arguments(6) - x86::integer_arguments(i);
    }
  }
  return {};
}

// The state of a scan.
struct Paths {
  struct Path {
    uint64_t address;
    Lanes unwritten;
  };

  Bounded<Path, 32> pending;
  Bounded<Path, 64> seen;
  Convention convention{.reads = {}, .spoils = {}, .returns = false};
  Lanes unwritten_at_return;

  void give_up(const Lanes& unwritten) {
    convention.reads |= unwritten & x86::kArgumentLanes;
    convention.returns = true;
    unwritten_at_return |= unwritten;
  }

  void branch_to(uint64_t address, const Lanes& unwritten) {
    const bool is_covered = std::any_of(seen.begin(), seen.end(), [&](const Path& old) {
      return old.address == address && !(unwritten - old.unwritten);
    });
    if (!is_covered && !(seen.add({address, unwritten}) && pending.add(seen.back())))
      give_up(unwritten);
  }

  void apply(const x86::ExactInstruction& instruction, Lanes& unwritten) {
    // A push of rax only aligns the stack.
    const bool aligns = instruction.operation == x86::Operation::kPush &&
                        instruction.destination.reg == format::kRax;
    if (!aligns) convention.reads |= instruction.effects.reads & unwritten;
    convention.spoils |= instruction.effects.must_write & x86::kScratchLanes;
    unwritten -= instruction.effects.must_write;
    if (instruction.flow != Flow::kReturn) return;
    convention.returns = true;
    unwritten_at_return |= unwritten;
  }
};

}  // namespace

void Callees::reset(Code& code) {
  code_ = &code;
  callees_.clear();
  conventions_.clear();
  instructions_left_ = kMostScannedInAll;
}

Callee Callees::import_in(uint64_t slot) {
  const auto import = code_->import_in(slot);
  if (!import || import->name.empty()) return {};
  // A slot that has not been bound yet points into the middle of the PLT.
  const uint64_t address = starts_range(*code_, import->target) ? import->target : 0;
  const bool is_replaced = address != 0 && !code_->is_runtime(address) &&
                           !import->name.starts_with("_ZS") && !import->name.starts_with("_ZNSt") &&
                           !import->name.starts_with("_Unwind");
  return {address, import->name, is_replaced ? nullptr : find_routine(import->name)};
}

Callee Callees::callee_at(uint64_t address) {
  auto first = x86::decode(code_->bytes_at(address), address);
  if (first && first->operation == x86::Operation::kNop) {
    first = x86::decode(code_->bytes_at(first->end()), first->end());
  }
  const auto slot = first && first->flow == Flow::kJump ? slot_of(*first) : std::nullopt;
  const Callee import = slot ? import_in(*slot) : Callee();
  return import.is_import() ? import : Callee{.address = address, .name = {}};
}

Callee Callees::target_of(const x86::Instruction& transfer) {
  const auto slot = slot_of(transfer);
  const uint64_t key = slot.value_or(transfer.target);
  if (key == 0) return {};
  if (const Callee* known = callees_.find(key)) return *known;
  const Callee callee = slot ? import_in(key) : callee_at(key);
  callees_.add(key, callee);
  return callee;
}

Convention Callees::convention_at_depth(const Callee& callee, unsigned depth) {
  Convention convention;
  if (callee.routine != nullptr) {
    const bool is_variadic = callee.routine->format != Routine::kNoFormat;
    if (!is_variadic) convention.reads = x86::integer_arguments(callee.routine->arguments);
  } else if (const Convention* known = conventions_.find(callee.address)) {
    convention = *known;
  } else if (callee.address != 0 && depth < kDeepestScan && starts_range(*code_, callee.address)) {
    // Entered first, so that a recursive call finds the cautious default.
    if (Convention* entry = conventions_.add(callee.address, {})) {
      convention = scan(callee.address, depth).convention;
      if (saves_scratch_registers(*code_, callee.address)) convention.spoils = {};
      *entry = convention;
    }
  }
  // Profiling hooks are called before the arguments have been used, and keep them.
  const bool is_hook = callee.name == "mcount" || callee.name == "__fentry__";
  if ((callee.is_import() && !is_hook) || callee.is_indirect())
    convention.spoils = x86::kScratchLanes;
  if (callee.is_import()) {
    convention.reads -= Lanes::general(format::kR10);
    convention.returns = !x86::never_returns(x86::effect_of(callee.name));
  }
  return convention;
}

Lanes Callees::results_read_at(std::span<const uint64_t> return_addresses, bool ends_in_runtime,
                               const Lanes& undefined) {
  instructions_left_ = std::max(instructions_left_, 4 * kMostScannedEach);
  Lanes read;
  Lanes unread = x86::kResultLanes;
  for (size_t i = 0; i < return_addresses.size() && unread; ++i) {
    const Scan caller = scan(return_addresses[i], 0, undefined);
    read |= caller.convention.reads & unread;
    unread = (unread - read) & caller.unwritten_at_return;
  }
  // No callback of libc's returns more than a word. A scan takes a push of rax for padding.
  return read | Lanes::general(format::kRax) | (ends_in_runtime ? Lanes() : unread);
}

// Follows the first paths from `start`, each with the lanes that it has not yet overwritten.
Callees::Scan Callees::scan(uint64_t start, unsigned depth, const Lanes& undefined) {
  Paths paths;
  paths.branch_to(start, x86::kScratchLanes);
  Convention& result = paths.convention;
  for (size_t left = kMostScannedEach; !paths.pending.empty();) {
    auto [address, unwritten] = paths.pending.take_last();
    const CodeRange range = range_at(*code_, address).value_or(CodeRange());
    for (bool goes_on = true; goes_on;) {
      const bool may_go_on = left > 0 && instructions_left_ > 0 && range.contains(address);
      const auto next =
          may_go_on ? x86::decode_exactly(code_->bytes_at(address), address) : std::nullopt;
      if (!next || next->effects.is_breakpoint) {
        paths.give_up(unwritten);
        break;
      }
      --left;
      --instructions_left_;
      paths.apply(*next, unwritten);
      address = next->end();
      goes_on = next->flow == Flow::kNext || next->flow == Flow::kBranch;
      if (next->flow == Flow::kNext || next->flow == Flow::kReturn || next->flow == Flow::kStop)
        continue;

      const bool is_local = range.contains(next->target);
      const Callee callee =
          is_local ? Callee{.address = next->target, .name = {}} : target_of(*next);
      if (next->flow != Flow::kCall && !callee.is_import() && !callee.is_indirect()) {
        paths.branch_to(callee.address, unwritten);
        continue;
      }
      const Convention inner = convention_at_depth(callee, depth + 1);
      result.reads |= (inner.reads - arguments_after(unwritten & undefined)) & unwritten;
      if (!callee.is_indirect()) result.spoils |= inner.spoils;
      if (next->flow != Flow::kCall) {
        paths.give_up(callee.is_indirect() ? unwritten : Lanes());
        continue;
      }
      unwritten -= inner.spoils;
      const bool may_catch = landing_pad(*code_, range, next->address) != uint64_t{0};
      if (may_catch || (is_local && next->target != range.begin)) paths.give_up(unwritten);
      goes_on = inner.returns && range.contains(address);
    }
  }
  return {result, paths.unwritten_at_return};
}

}  // namespace ptmon::recovery
