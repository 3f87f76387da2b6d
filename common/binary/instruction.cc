#include "common/binary/instruction.h"

#include <algorithm>

#include "common/binary/zydis.h"

namespace ptmon::x86 {
namespace {

using namespace format;  // NOLINT(google-build-using-namespace): the register names

Flow flow_of(const ZydisDecodedInstruction& decoded) {
  switch (decoded.mnemonic) {
    case ZYDIS_MNEMONIC_UD2:
    case ZYDIS_MNEMONIC_HLT:
    case ZYDIS_MNEMONIC_INT3: return Flow::kStop;
    default: break;
  }
  switch (decoded.meta.category) {
    case ZYDIS_CATEGORY_UNCOND_BR: return Flow::kJump;
    case ZYDIS_CATEGORY_COND_BR: return Flow::kBranch;
    case ZYDIS_CATEGORY_CALL: return Flow::kCall;
    case ZYDIS_CATEGORY_RET: return Flow::kReturn;
    default: return Flow::kNext;
  }
}

Operation operation_of(const ZydisDecodedInstruction& decoded) {
  if (decoded.meta.category == ZYDIS_CATEGORY_STRINGOP) return Operation::kOther;
  if (decoded.meta.category == ZYDIS_CATEGORY_PREFETCH) return Operation::kNop;
  switch (decoded.mnemonic) {
    case ZYDIS_MNEMONIC_NOP:
    case ZYDIS_MNEMONIC_ENDBR64: return Operation::kNop;
    case ZYDIS_MNEMONIC_MOV:
    case ZYDIS_MNEMONIC_MOVZX:
    case ZYDIS_MNEMONIC_MOVD:
    case ZYDIS_MNEMONIC_MOVQ:
    case ZYDIS_MNEMONIC_MOVAPS:
    case ZYDIS_MNEMONIC_MOVUPS:
    case ZYDIS_MNEMONIC_MOVDQA:
    case ZYDIS_MNEMONIC_MOVDQU: return Operation::kMove;
    case ZYDIS_MNEMONIC_MOVSX:
    case ZYDIS_MNEMONIC_MOVSXD:
    case ZYDIS_MNEMONIC_CDQE: return Operation::kSignExtend;
    case ZYDIS_MNEMONIC_LEA: return Operation::kLoadAddress;
    case ZYDIS_MNEMONIC_ADD: return Operation::kAdd;
    case ZYDIS_MNEMONIC_SUB: return Operation::kSubtract;
    case ZYDIS_MNEMONIC_IMUL:
      return decoded.operand_count_visible > 1 ? Operation::kMultiply : Operation::kOther;
    case ZYDIS_MNEMONIC_SHL: return Operation::kShiftLeft;
    case ZYDIS_MNEMONIC_SHR: return Operation::kShiftRight;
    case ZYDIS_MNEMONIC_AND: return Operation::kAnd;
    case ZYDIS_MNEMONIC_DIV:
    case ZYDIS_MNEMONIC_IDIV: return Operation::kDivide;
    case ZYDIS_MNEMONIC_PUSH: return Operation::kPush;
    case ZYDIS_MNEMONIC_POP: return Operation::kPop;
    case ZYDIS_MNEMONIC_LEAVE: return Operation::kLeave;
    case ZYDIS_MNEMONIC_CMP:
    case ZYDIS_MNEMONIC_TEST: return Operation::kCompare;
    case ZYDIS_MNEMONIC_SYSCALL: return Operation::kSystemCall;
    default: return Operation::kOther;
  }
}

MemoryOperand memory_of(const ZydisDecodedOperand& operand, uint64_t next_address) {
  const bool relative = operand.mem.base == ZYDIS_REGISTER_RIP;
  const bool accesses = operand.mem.type == ZYDIS_MEMOP_TYPE_MEM;
  return {
      .displacement = operand.mem.disp.value + (relative ? static_cast<int64_t>(next_address) : 0),
      .size = static_cast<uint16_t>(operand.size / 8),
      .base = to_reg(operand.mem.base),
      .index = to_reg(operand.mem.index),
      .scale = operand.mem.scale,
      .reads = accesses && (operand.actions & ZYDIS_OPERAND_ACTION_MASK_READ) != 0,
      .writes = accesses && (operand.actions & ZYDIS_OPERAND_ACTION_MASK_WRITE) != 0,
      .thread_local_storage =
          operand.mem.segment == ZYDIS_REGISTER_FS || operand.mem.segment == ZYDIS_REGISTER_GS,
  };
}

Operand operand_of(const ZydisDecodedOperand& operand) {
  const auto size = static_cast<uint8_t>(std::min(operand.size / 8, 255));
  switch (operand.type) {
    case ZYDIS_OPERAND_TYPE_REGISTER:
      return {.kind = Operand::Kind::kRegister, .reg = to_reg(operand.reg.value), .size = size};
    case ZYDIS_OPERAND_TYPE_IMMEDIATE:
      return {.immediate = operand.imm.value.s, .kind = Operand::Kind::kImmediate, .size = size};
    case ZYDIS_OPERAND_TYPE_MEMORY: return {.kind = Operand::Kind::kMemory, .size = size};
    default: return {};
  }
}

void add_register_effect(Instruction& instruction, const ZydisDecodedOperand& operand) {
  const RegSet reg = bit(to_reg(operand.reg.value));
  // A conditional move may leave the old value in place.
  const bool keeps = (operand.actions & ZYDIS_OPERAND_ACTION_CONDWRITE) != 0 && reg != bit(kFlags);
  if (keeps || (operand.actions & ZYDIS_OPERAND_ACTION_MASK_READ) != 0) instruction.inputs |= reg;
  if ((operand.actions & ZYDIS_OPERAND_ACTION_MASK_WRITE) != 0) instruction.outputs |= reg;
}

// `xor eax, eax` and the like give 0, whatever the register held.
void simplify_zeroing(Instruction& instruction, ZydisMnemonic mnemonic) {
  const bool cancels = mnemonic == ZYDIS_MNEMONIC_XOR || mnemonic == ZYDIS_MNEMONIC_SUB ||
                       mnemonic == ZYDIS_MNEMONIC_PXOR || mnemonic == ZYDIS_MNEMONIC_XORPS;
  if (!cancels || instruction.source.kind != Operand::Kind::kRegister ||
      instruction.source.reg != instruction.destination.reg || instruction.source.size < 4) {
    return;
  }
  instruction.operation = Operation::kMove;
  instruction.source = {.kind = Operand::Kind::kImmediate, .size = instruction.source.size};
  instruction.inputs = 0;
}

}  // namespace

Reg to_reg(ZydisRegister reg) {
  constexpr std::array<Reg, kGeneralCount> kByEncoding{
      kRax, kRcx, kRdx, kRbx, kRsp, kRbp, kRsi, kRdi, kR8, kR9, kR10, kR11, kR12, kR13, kR14, kR15};
  if (ZydisRegisterGetClass(reg) == ZYDIS_REGCLASS_FLAGS) return kFlags;
  const ZydisRegister whole = ZydisRegisterGetLargestEnclosing(ZYDIS_MACHINE_MODE_LONG_64, reg);
  if (whole >= ZYDIS_REGISTER_RAX && whole <= ZYDIS_REGISTER_R15) {
    return kByEncoding[whole - ZYDIS_REGISTER_RAX];
  }
  if (whole >= ZYDIS_REGISTER_ZMM0 && whole <= ZYDIS_REGISTER_ZMM15) {
    return static_cast<Reg>(kXmm0 + (whole - ZYDIS_REGISTER_ZMM0));
  }
  return kNoReg;
}

std::optional<uint64_t> MemoryOperand::address(const Registers& registers) const {
  const auto value = [&](Reg reg) -> std::optional<uint64_t> {
    if (reg == kNoReg) return 0;
    return reg < kGeneralCount ? registers.get(reg) : std::nullopt;
  };
  const auto base_value = value(base);
  const auto index_value = value(index);
  if (thread_local_storage || !base_value || !index_value) return std::nullopt;
  return *base_value + *index_value * scale + static_cast<uint64_t>(displacement);
}

std::optional<Instruction> decode(std::span<const std::byte> code, uint64_t address) {
  Decoded decoded;
  return decoded.read(code) ? std::optional(to_instruction(decoded, address)) : std::nullopt;
}

uint64_t slot_of_plt_entry(std::span<const std::byte> code, uint64_t address) {
  auto first = decode(code, address);
  if (first && first->operation == Operation::kNop)  // endbr64
    first = decode(code.subspan(first->length), first->end());
  return first && first->flow == Flow::kJump ? first->slot() : 0;
}

Instruction to_instruction(const Decoded& source, uint64_t address) {
  const ZydisDecodedInstruction& decoded = source.instruction;
  Instruction instruction;
  instruction.address = address;
  instruction.length = decoded.length;
  instruction.flow = flow_of(decoded);
  instruction.operation = operation_of(decoded);
  instruction.repeats = (decoded.attributes & (ZYDIS_ATTRIB_HAS_REP | ZYDIS_ATTRIB_HAS_REPE |
                                               ZYDIS_ATTRIB_HAS_REPNE)) != 0;
  if (instruction.operation == Operation::kNop) return instruction;

  const std::array<Operand*, 3> roles{&instruction.destination, &instruction.source,
                                      &instruction.second_source};
  const size_t role_count = decoded.mnemonic == ZYDIS_MNEMONIC_CDQE
                                ? 2
                                : std::min<size_t>(decoded.operand_count_visible, 3);
  size_t memory_count = 0;
  for (size_t i = 0; i < decoded.operand_count; ++i) {
    const ZydisDecodedOperand& operand = source.storage[i];
    if (i < role_count) *roles[i] = operand_of(operand);
    if (operand.type == ZYDIS_OPERAND_TYPE_REGISTER) {
      add_register_effect(instruction, operand);
    } else if (operand.type == ZYDIS_OPERAND_TYPE_MEMORY) {
      const bool own_stack_use = operand.visibility == ZYDIS_OPERAND_VISIBILITY_HIDDEN &&
                                 decoded.meta.category != ZYDIS_CATEGORY_STRINGOP;
      if (!own_stack_use && memory_count < instruction.memory.size()) {
        instruction.memory[memory_count++] = memory_of(operand, instruction.end());
      }
    } else if (operand.type == ZYDIS_OPERAND_TYPE_IMMEDIATE && operand.imm.is_relative != 0) {
      instruction.target = instruction.end() + static_cast<uint64_t>(operand.imm.value.s);
    }
  }
  if (instruction.operation == Operation::kSystemCall) instruction.outputs |= bit(kRax);
  simplify_zeroing(instruction, decoded.mnemonic);
  return instruction;
}

}  // namespace ptmon::x86
