// Zydis's view of one instruction, for the files of this folder that translate it.
#pragma once

#include <Zydis/Zydis.h>

#include <array>
#include <span>

#include "common/binary/instruction.h"

namespace ptmon::x86 {

struct Decoded {
  ZydisDecodedInstruction instruction;
  std::array<ZydisDecodedOperand, ZYDIS_MAX_OPERAND_COUNT> storage;

  bool read(std::span<const std::byte> code) {
    ZydisDecoder decoder;
    ZydisDecoderInit(&decoder, ZYDIS_MACHINE_MODE_LONG_64, ZYDIS_STACK_WIDTH_64);
    return ZYAN_SUCCESS(
        ZydisDecoderDecodeFull(&decoder, code.data(), code.size(), &instruction, storage.data()));
  }

  [[nodiscard]] std::span<const ZydisDecodedOperand> operands() const {
    return {storage.data(), instruction.operand_count};
  }
};

Reg to_reg(ZydisRegister reg);
Instruction to_instruction(const Decoded& source, uint64_t address);

}  // namespace ptmon::x86
