// Writes instructions into a Program, through Zydis's encoder.
#pragma once

#include <Zydis/Zydis.h>

#include <stdexcept>

#include "tests/recovery/rollback/program.h"

namespace ptmon::testing {

using Argument = ZydisEncoderOperand;

// `reg` is a DWARF number.
inline Argument general(x86::Reg reg, unsigned size = 8) {
  constexpr std::array<uint8_t, 16> kEncodings{0, 2, 1,  3,  6,  7,  5,  4,
                                               8, 9, 10, 11, 12, 13, 14, 15};
  const unsigned id = kEncodings[reg];
  unsigned first = ZYDIS_REGISTER_RAX;
  if (size == 4) first = ZYDIS_REGISTER_EAX;
  if (size == 2) first = ZYDIS_REGISTER_AX;
  if (size == 1) first = id < 4 ? ZYDIS_REGISTER_AL : ZYDIS_REGISTER_SPL - 4;
  Argument argument{};
  argument.type = ZYDIS_OPERAND_TYPE_REGISTER;
  argument.reg.value = static_cast<ZydisRegister>(first + id);
  return argument;
}

// Of rax, rdx, rcx or rbx.
inline Argument high_byte(x86::Reg reg) {
  Argument argument = general(reg, 1);
  argument.reg.value = static_cast<ZydisRegister>(argument.reg.value + 4);
  return argument;
}

inline Argument xmm(unsigned number) {
  Argument argument = general(0);
  argument.reg.value = static_cast<ZydisRegister>(ZYDIS_REGISTER_XMM0 + number);
  return argument;
}

inline Argument immediate(int64_t value) {
  Argument argument{};
  argument.type = ZYDIS_OPERAND_TYPE_IMMEDIATE;
  argument.imm.s = value;
  return argument;
}

inline Argument memory(x86::Reg base, int64_t displacement, unsigned size = 8,
                       x86::Reg index = x86::kNoReg, uint8_t scale = 0) {
  Argument argument{};
  argument.type = ZYDIS_OPERAND_TYPE_MEMORY;
  if (base != x86::kNoReg) argument.mem.base = general(base).reg.value;
  if (index != x86::kNoReg) argument.mem.index = general(index).reg.value;
  argument.mem.scale = scale;
  argument.mem.displacement = displacement;
  argument.mem.size = static_cast<uint16_t>(size);
  return argument;
}

inline Argument absolute(uint64_t address, unsigned size = 8) {
  return memory(x86::kNoReg, static_cast<int64_t>(address), size);
}

class Assembler {
 public:
  explicit Assembler(Program& program) : program_(program) {}

  recovery::Code::FrameBase frame{format::kRsp, 8};

  [[nodiscard]] uint64_t here() const { return here_; }

  void emit(ZydisMnemonic mnemonic, std::initializer_list<Argument> arguments = {}) {
    ZydisEncoderRequest request{};
    request.machine_mode = ZYDIS_MACHINE_MODE_LONG_64;
    request.mnemonic = mnemonic;
    for (const Argument& argument : arguments) request.operands[request.operand_count++] = argument;
    const bool is_relative =
        request.operands[0].type == ZYDIS_OPERAND_TYPE_IMMEDIATE && mnemonic != ZYDIS_MNEMONIC_PUSH;
    if (is_relative) request.branch_width = ZYDIS_BRANCH_WIDTH_32;
    ZyanUSize length = ZYDIS_MAX_INSTRUCTION_LENGTH;
    if (!ZYAN_SUCCESS(
            ZydisEncoderEncodeInstruction(&request, &program_.image.at(here_ - kCode), &length))) {
      throw std::logic_error(std::string("cannot encode ") + ZydisMnemonicGetString(mnemonic));
    }
    program_.frame_bases[here_] = frame;
    here_ += length;
  }

  // Filler that never runs.
  void pad(size_t size) {
    while (size-- > 0) program_.put(here_++, 0x90, 1);
  }

  // Returns a handle for `land`.
  uint64_t jump(ZydisMnemonic mnemonic) { return emit(mnemonic, {immediate(0)}), here_; }
  void land(uint64_t jump, uint64_t target) { program_.put(jump - 4, target - jump, 4); }
  void land(uint64_t jump) { land(jump, here_); }

 private:
  Program& program_;
  uint64_t here_ = kCode;
};

}  // namespace ptmon::testing
