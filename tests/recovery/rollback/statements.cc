#include "tests/recovery/rollback/statements.h"

#define M(name) ZYDIS_MNEMONIC_##name

namespace ptmon::testing {

using x86::bit;

x86::Reg Statements::among(x86::RegSet registers) {
  // Few registers get most of the traffic, so that instructions depend on each other.
  while (true) {
    const auto reg = static_cast<x86::Reg>(below(below(3) == 0 ? 16 : 6));
    if ((registers & bit(reg)) != 0) return reg;
  }
}

void Statements::define(x86::Reg reg) {
  if ((defined & bit(reg)) == 0) out_.emit(M(MOV), {general(reg, 4), immediate(below(1000))});
  defined |= bit(reg);
}

x86::Reg Statements::target(bool is_read) {
  const x86::Reg reg = among(writable);
  if (is_read) define(reg);
  defined |= bit(reg);
  return reg;
}

x86::Reg Statements::source() { return target(true); }

void Statements::need_flags() {
  if ((defined & bit(x86::kFlags)) != 0 && below(3) != 0) return;
  const Argument right = input(8);
  out_.emit(M(CMP), {general(source()), right});
  defined |= bit(x86::kFlags);
}

Argument Statements::slot(unsigned size) {
  return memory(slot_base, first_slot + int64_t{below(8 * kSlots / size)} * size, size);
}

Argument Statements::shared(unsigned size) {
  return absolute(kShared + 8UL * below(kSharedWords), size);
}

Argument Statements::input(unsigned size) {
  switch (below(6)) {
    case 0: return shared(size);
    case 1: return slot(size);
    case 2: return immediate(below(100));
    default: return general(source(), size);
  }
}

void Statements::arithmetic() {
  const unsigned bytes = size();
  const Argument right = input(bytes);
  const Argument left = general(target(true), bytes);
  switch (below(6)) {
    case 0: return out_.emit(one_of({M(INC), M(DEC), M(NOT), M(NEG)}), {left});
    case 1: return out_.emit(one_of({M(SHL), M(SHR), M(ROL)}), {left, immediate(below(4))});
    case 2:
      define(format::kRcx);
      return out_.emit(one_of({M(SHL), M(SAR)}), {left, general(format::kRcx, 1)});
    default: out_.emit(one_of({M(ADD), M(ADD), M(SUB), M(XOR), M(AND), M(OR)}), {left, right});
  }
  defined |= bit(x86::kFlags);
}

void Statements::move() {
  const unsigned bytes = one_of({4U, 8U, 8U});
  const x86::Reg from = source();
  switch (below(7)) {
    case 0: return out_.emit(M(LEA), {general(target(false), bytes), memory(from, below(64))});
    case 1: return out_.emit(M(XCHG), {general(target(true), bytes), general(from, bytes)});
    case 2: {
      const Argument zeroed = general(target(false), 4);
      return out_.emit(M(XOR), {zeroed, zeroed});
    }
    case 3: return out_.emit(M(BSF), {general(target(true)), general(from)});
    default: {
      const Argument value = input(bytes);
      out_.emit(M(MOV), {general(target(false), bytes), value});
    }
  }
}

void Statements::partial() {
  const unsigned bytes = one_of({1U, 2U});
  const x86::RegSet with_high_byte = writable & 0xf;
  if (with_high_byte != 0 && below(3) == 0) {
    const x86::Reg to = among(with_high_byte);
    const x86::Reg from = among(with_high_byte);
    define(to), define(from);
    return out_.emit(one_of({M(MOV), M(ADD)}),
                     {below(2) == 0 ? high_byte(to) : general(to, 1), high_byte(from)});
  }
  const Argument value = below(2) == 0 ? general(source(), bytes) : slot(bytes);
  if (below(2) == 0) return out_.emit(M(MOV), {general(target(true), bytes), value});
  out_.emit(one_of({M(MOVZX), M(MOVSX)}), {general(target(false), 4), value});
}

void Statements::use_flags() {
  need_flags();
  const unsigned bytes = one_of({4U, 8U});
  const Argument from = general(source(), bytes);
  const x86::Reg to = target(true);
  if (below(3) == 0)
    return out_.emit(one_of({M(SETZ), M(SETNZ), M(SETB), M(SETL)}), {general(to, 1)});
  out_.emit(one_of({M(CMOVZ), M(CMOVB), M(CMOVNLE), M(ADC), M(SBB)}), {general(to, bytes), from});
}

void Statements::use_stack() {
  const unsigned bytes = size();
  const Argument value = below(4) == 0 ? immediate(below(100)) : general(source(), bytes);
  switch (below(6)) {
    case 0: return out_.emit(one_of({M(ADD), M(SUB), M(XOR)}), {slot(bytes), value});
    case 1: {
      // Through a pointer, which must not outlive this statement: its value differs between frames.
      const x86::Reg pointer = target(false);
      out_.emit(M(LEA), {general(pointer), slot(8)});
      out_.emit(M(ADD), {memory(pointer, 0), immediate(1)});
      return out_.emit(M(MOV), {general(pointer), memory(pointer, 0)});
    }
    case 2: {
      const x86::Reg index = target(true);
      out_.emit(M(AND), {general(index, 4), immediate(kSlots - 1)});
      return out_.emit(M(MOV), {general(index), memory(slot_base, first_slot, 8, index, 8)});
    }
    default: out_.emit(M(MOV), {slot(bytes), value});
  }
}

Argument Statements::vector(bool is_read) {
  const unsigned number = below(kVectors);
  const x86::RegSet reg = bit(static_cast<x86::Reg>(x86::kXmm0 + number));
  if (is_read && (defined & reg) == 0) out_.emit(M(PXOR), {xmm(number), xmm(number)});
  defined |= reg;
  return xmm(number);
}

void Statements::use_vectors() {
  const Argument from = vector(true);
  const Argument integer = general(source());
  switch (below(9)) {
    case 0: return out_.emit(M(MOVQ), {vector(false), integer});
    case 1: return out_.emit(M(MOVQ), {general(target(false)), from});
    case 2: return out_.emit(M(MOVUPS), {slot(16), from});
    case 3: return out_.emit(M(MOVSD), {vector(false), below(2) == 0 ? shared(8) : slot(8)});
    case 4: return out_.emit(M(CVTSI2SD), {vector(true), integer});
    case 5: return out_.emit(M(MOVAPS), {vector(false), from});
    case 6: {
      // Only the upper half of the old value goes into the sum.
      const Argument sum = vector(true);
      out_.emit(M(MOVSD), {sum, from});
      return out_.emit(M(PADDQ), {sum, from});
    }
    default:
      out_.emit(one_of({M(PADDQ), M(MOVSD), M(MOVSS), M(MOVHLPS), M(MOVLHPS), M(PUNPCKHQDQ)}),
                {vector(true), from});
  }
}

void Statements::emit_any() {
  using Method = void (Statements::*)();
  (this->*one_of<Method>({&Statements::arithmetic, &Statements::move, &Statements::move,
                          &Statements::partial, &Statements::use_flags, &Statements::use_stack,
                          &Statements::use_vectors}))();
}

}  // namespace ptmon::testing
