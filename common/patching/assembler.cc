#include "common/patching/assembler.h"

#include <array>
#include <bit>

namespace ptmon::x86 {
namespace {

uint8_t fields(unsigned high, unsigned middle, unsigned low) {
  return static_cast<uint8_t>(high << 6 | (middle & 7) << 3 | (low & 7));
}

}  // namespace

// DWARF numbers the first eight registers differently from the processor.
unsigned encoding_of(Reg reg) {
  constexpr std::array<uint8_t, 8> kLow{0, 2, 1, 3, 6, 7, 5, 4};
  return reg < kLow.size() ? kLow[reg] : reg;
}

// Always with a SIB byte and four bytes of displacement, the one form that fits every operand.
void Assembler::put_with_operand(uint8_t opcode, uint8_t reg, const MemoryOperand& operand,
                                 int32_t depth) {
  constexpr unsigned kUseSib = 4;
  constexpr unsigned kNoIndex = 4;
  constexpr unsigned kNoBase = 5;
  const bool has_base = operand.base != kNoReg;
  const bool has_index = operand.index != kNoReg;
  const unsigned base = has_base ? encoding_of(operand.base) : kNoBase;
  const unsigned index = has_index ? encoding_of(operand.index) : kNoIndex;
  const auto scale = static_cast<unsigned>(has_index ? std::countr_zero(operand.scale) : 0);
  put({static_cast<uint8_t>(0x48 | (index >> 3) << 1 | base >> 3), opcode,
       fields(has_base ? 2 : 0, reg, kUseSib), fields(scale, index, base)});
  put_value(
      static_cast<int32_t>(operand.displacement + (operand.base == format::kRsp ? depth : 0)));
}

void Assembler::put_push(Reg reg) {
  const unsigned number = encoding_of(reg);
  if (number >= 8) put({0x41});
  put({static_cast<uint8_t>(0x50 | (number & 7))});
}

}  // namespace ptmon::x86
