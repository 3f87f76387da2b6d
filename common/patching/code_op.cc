#include "common/patching/code_op.h"

#include "common/binary/zydis.h"

namespace ptmon::x86 {
namespace {

using Kind = CodeOp::Kind;

CodeOp::FlagUse flag_use_of(const ZydisDecodedInstruction& decoded) {
  switch (decoded.mnemonic) {
    case ZYDIS_MNEMONIC_CMP:
    case ZYDIS_MNEMONIC_TEST:
    case ZYDIS_MNEMONIC_ADD:
    case ZYDIS_MNEMONIC_SUB:
    case ZYDIS_MNEMONIC_AND:
    case ZYDIS_MNEMONIC_OR:
    case ZYDIS_MNEMONIC_XOR:
    case ZYDIS_MNEMONIC_NEG: return CodeOp::FlagUse::kReplaces;
    case ZYDIS_MNEMONIC_SYSCALL: return CodeOp::FlagUse::kReads;
    default: break;
  }
  const bool reads = decoded.cpu_flags != nullptr && decoded.cpu_flags->tested != 0;
  return reads ? CodeOp::FlagUse::kReads : CodeOp::FlagUse::kNone;
}

}  // namespace

std::optional<CodeOp> op_of(const Decoded& source, const Instruction& instruction) {
  const ZydisDecodedInstruction& decoded = source.instruction;
  if (decoded.meta.branch_type == ZYDIS_BRANCH_TYPE_FAR) return std::nullopt;
  CodeOp op{
      .address = instruction.address, .length = decoded.length, .flag_use = flag_use_of(decoded)};
  for (const ZydisDecodedOperand& operand : source.operands()) {
    if (operand.type != ZYDIS_OPERAND_TYPE_MEMORY) continue;
    if (operand.mem.base == ZYDIS_REGISTER_EIP) return std::nullopt;
    if (operand.mem.base != ZYDIS_REGISTER_RIP) continue;
    op.target = op.end() + static_cast<uint64_t>(operand.mem.disp.value);
    op.field = decoded.raw.disp.offset;
  }
  const bool is_direct = decoded.raw.imm[0].is_relative != 0;
  if (is_direct) op.target = instruction.target;
  if (decoded.mnemonic == ZYDIS_MNEMONIC_JMP) {
    op.kind = is_direct ? Kind::kJump : Kind::kIndirectJump;
  } else if (decoded.mnemonic == ZYDIS_MNEMONIC_CALL) {
    op.kind = is_direct ? Kind::kCall : Kind::kIndirectCall;
  } else if (decoded.mnemonic == ZYDIS_MNEMONIC_RET) {
    op.kind = Kind::kReturn;
  } else if (decoded.mnemonic == ZYDIS_MNEMONIC_XBEGIN) {
    if (decoded.raw.imm[0].size != 32) return std::nullopt;
    op.field = decoded.raw.imm[0].offset;
  } else if (is_direct) {
    op.kind = (decoded.opcode & 0xf0) == 0xe0 ? Kind::kCountBranch : Kind::kBranch;
  }
  return op;
}

}  // namespace ptmon::x86
