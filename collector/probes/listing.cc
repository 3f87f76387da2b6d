#include "collector/probes/listing.h"

#include <algorithm>

#include "common/binary/zydis.h"

namespace ptmon::collector {
namespace {

using Kind = x86::CodeOp::Kind;

constexpr uintptr_t kShortReach = 128;

// An instruction must be this long to hold a hole; see Arena::put_shared_jump.
constexpr uint8_t kShortestHost = 2 + kJumpSize;

const ListedOp* find_op(std::span<const ListedOp> ops, uintptr_t address) {
  const auto found = std::ranges::lower_bound(ops, address, {}, &ListedOp::address);
  return found != ops.end() && found->address == address ? &*found : nullptr;
}

bool is_breakpoint(const x86::Decoded& decoded) {
  return decoded.instruction.mnemonic == ZYDIS_MNEMONIC_INT3;
}

// A thread may wait in a system call, or be sent back to the start of a transaction.
bool is_ordinary(const x86::Decoded& decoded, const x86::Instruction& instruction) {
  const ZydisDecodedInstruction& raw = decoded.instruction;
  return instruction.flow != x86::Flow::kStop && raw.meta.category != ZYDIS_CATEGORY_SYSCALL &&
         raw.meta.category != ZYDIS_CATEGORY_INTERRUPT && raw.meta.isa_ext != ZYDIS_ISA_EXT_RTM;
}

void add_padding(uintptr_t begin, uintptr_t end, std::vector<Hole>& holes) {
  for (; begin + kJumpSize <= end; begin += kJumpSize)
    holes.push_back({Hole::Kind::kPadding, begin});
}

}  // namespace

std::vector<ListedOp> Listing::decode(const recovery::CodeRange& range) {
  constexpr uintptr_t kLargestFunction = 1 << 20;
  std::vector<ListedOp> ops;
  if (range.end - range.begin > kLargestFunction) return {};
  for (uintptr_t address = range.begin; address < range.end; address = ops.back().end()) {
    x86::Decoded decoded;
    // After a debugger's breakpoint, the rest of that instruction would be taken for others.
    if (!decoded.read(code_.bytes_at(address)) || is_breakpoint(decoded)) return {};
    const x86::Instruction instruction = to_instruction(decoded, address);
    const auto op = op_of(decoded, instruction);
    if (!op || op->end() > range.end) return {};
    ops.push_back(
        {*op, instruction.operation == x86::Operation::kNop, is_ordinary(decoded, instruction)});
  }
  const bool is_misread = std::ranges::any_of(ops, [&](const ListedOp& op) {
    if (!range.contains(op.target)) return false;
    const auto instruction = x86::decode(code_.bytes_at(op.address), op.address);
    return find_op(ops, op.target) == nullptr || !instruction || instruction->access() != nullptr;
  });
  return is_misread ? std::vector<ListedOp>() : ops;
}

std::span<const ListedOp> Listing::function_at(uintptr_t address) {
  const auto range = range_at(code_, address);
  if (!range) return {};
  const auto [entry, is_new] = functions_.try_emplace(range->begin);
  if (is_new) entry->second = decode(*range);
  return entry->second;
}

const ListedOp* Listing::op_at(uintptr_t address) { return find_op(function_at(address), address); }

// Linkers fill the gaps between functions with nops or with breakpoints.
uintptr_t Listing::end_of_filler(uintptr_t address) {
  constexpr uintptr_t kAlignment = 16;
  const uintptr_t limit = (address + kAlignment - 1) & ~(kAlignment - 1);
  uintptr_t end = address;
  for (x86::Decoded decoded; end < limit; end += decoded.instruction.length) {
    if (range_at(code_, end) || !decoded.read(code_.bytes_at(end)) ||
        (decoded.instruction.mnemonic != ZYDIS_MNEMONIC_NOP && !is_breakpoint(decoded)))
      return address;
  }
  return end == limit ? end : address;
}

// A nop after a jump may look dead, but a jump table can lead to it. So inside a function only
// instructions hold holes, and they go on doing what they did.
void Listing::add_holes_in(std::span<const ListedOp> ops, std::vector<Hole>& holes) {
  for (const ListedOp& op : ops) {
    if (op.length >= kShortestHost && op.kind == Kind::kPlain && op.is_ordinary)
      holes.push_back({op.is_nop ? Hole::Kind::kNop : Hole::Kind::kEvicted, op.address});
  }
  if (!ops.empty() && (!ops.back().falls_through() || ops.back().calls()))
    add_padding(ops.back().end(), end_of_filler(ops.back().end()), holes);
}

std::vector<Hole> Listing::holes_near(uintptr_t address) {
  const uintptr_t from = address + kShortJumpSize;
  std::vector<Hole> holes;
  for (uintptr_t at = from - kShortReach - 16; at < from + kShortReach;) {
    const auto range = range_at(code_, at);
    if (range) add_holes_in(function_at(at), holes);
    at = range ? range->end : at + 1;
  }
  std::erase_if(holes, [&](const Hole& hole) {
    return hole.jump() - (from - kShortReach) >= 2 * kShortReach;
  });
  std::ranges::stable_sort(holes, {}, &Hole::kind);
  return holes;
}

}  // namespace ptmon::collector
