#include "common/binary/effects.h"

#include <algorithm>
#include <initializer_list>

#include "common/binary/zydis.h"

namespace ptmon::x86 {
namespace {

constexpr unsigned kLow128 = 7;

template <typename T>
bool is_one_of(T value, std::initializer_list<T> list) {
  return std::ranges::find(list, value) != list.end();
}

#define M(name) ZYDIS_MNEMONIC_##name
#define C(name) ZYDIS_CATEGORY_##name

bool computes_only(const ZydisDecodedInstruction& decoded) {
  const bool is_ordinary =
      is_one_of(decoded.meta.category,
                {C(ADOX_ADCX), C(AVX),     C(AVX2),       C(AVX512),    C(BINARY),  C(BITBYTE),
                 C(BLEND),     C(BMI1),    C(BMI2),       C(BROADCAST), C(CALL),    C(CMOV),
                 C(COND_BR),   C(CONVERT), C(DATAXFER),   C(KMASK),     C(LOGICAL), C(LZCNT),
                 C(POP),       C(PUSH),    C(LOGICAL_FP), C(RET),       C(ROTATE),  C(SETCC),
                 C(SHIFT),     C(SSE),     C(STTNI),      C(UNCOND_BR), C(VFMA),    C(SEMAPHORE)});
  // These are in the categories above, but reach other state, or memory beyond their operand.
  const bool is_exception = is_one_of(
      decoded.mnemonic,
      {M(LDMXCSR),   M(STMXCSR),    M(VLDMXCSR),    M(VSTMXCSR), M(FXSAVE), M(FXSAVE64), M(FXRSTOR),
       M(FXRSTOR64), M(MASKMOVDQU), M(VMASKMOVDQU), M(PUSHF),    M(PUSHFQ), M(POPF),     M(POPFQ),
       M(IRET),      M(IRETD),      M(IRETQ),       M(XBEGIN),   M(XEND),   M(XABORT),   M(XTEST)});
  return (is_ordinary && !is_exception) ||
         is_one_of(decoded.mnemonic,
                   {M(LEA), M(LEAVE), M(PAUSE), M(LFENCE), M(MFENCE), M(SFENCE), M(RDTSC),
                    M(RDTSCP), M(CLC), M(STC), M(CMC), M(LAHF), M(SAHF)});
}

// Scalar instructions use only the first element of each vector operand.
bool is_scalar(ZydisMnemonic mnemonic) {
  return is_one_of(
      mnemonic, {M(MOVSS),    M(MOVSD),    M(MOVD),     M(MOVQ),      M(ADDSS),     M(ADDSD),
                 M(SUBSS),    M(SUBSD),    M(MULSS),    M(MULSD),     M(DIVSS),     M(DIVSD),
                 M(MINSS),    M(MINSD),    M(MAXSS),    M(MAXSD),     M(SQRTSS),    M(SQRTSD),
                 M(COMISS),   M(COMISD),   M(UCOMISS),  M(UCOMISD),   M(CVTSI2SS),  M(CVTSI2SD),
                 M(CVTSS2SD), M(CVTSD2SS), M(CVTSS2SI), M(CVTTSS2SI), M(CVTTSD2SI), M(CVTSD2SI)});
}

// As in `xor eax, eax`: both sources are one register, and the result does not depend on its value.
bool ignores_its_sources(const Decoded& decoded) {
  const size_t count = decoded.instruction.operand_count_visible;
  if (count < 2 || !is_one_of(decoded.instruction.mnemonic,
                              {M(XOR), M(SUB), M(SBB), M(PXOR), M(XORPS), M(XORPD), M(PCMPEQD),
                               M(VPXOR), M(VXORPS), M(VXORPD), M(VPCMPEQD)})) {
    return false;
  }
  const ZydisDecodedOperand& first = decoded.storage[count - 2];
  const ZydisDecodedOperand& second = decoded.storage[count - 1];
  return decoded.instruction.encoding != ZYDIS_INSTRUCTION_ENCODING_EVEX &&
         first.type == ZYDIS_OPERAND_TYPE_REGISTER && second.type == first.type &&
         first.reg.value == second.reg.value;
}

bool is_high_byte(ZydisRegister reg) {
  return reg >= ZYDIS_REGISTER_AH && reg <= ZYDIS_REGISTER_BH;
}

unsigned number_of(ZydisRegister reg) { return static_cast<uint8_t>(ZydisRegisterGetId(reg)); }

// How one operand uses its register.
struct Use {
  Lanes read;
  Lanes changed;
  Lanes replaced;
};

Use use_of_general(ZydisRegister reg) {
  const unsigned size = ZydisRegisterGetWidth(ZYDIS_MACHINE_MODE_LONG_64, reg) / 8U;
  const Lanes named =
      Lanes::general(to_reg(reg), is_high_byte(reg) ? 2 : Lanes::parts_of_size(size));
  const Lanes written = size >= 4 ? Lanes::general(to_reg(reg)) : named;
  return {named, written, written};
}

Use use_of_vector(const Decoded& decoded, const ZydisDecodedOperand& operand) {
  const ZydisDecodedInstruction& instruction = decoded.instruction;
  const auto number = number_of(operand.reg.value);
  const bool is_xmm = ZydisRegisterGetClass(operand.reg.value) == ZYDIS_REGCLASS_XMM;
  const Lanes named = Lanes::vector(number, is_xmm ? kLow128 : Lanes::kWhole);
  if (instruction.encoding != ZYDIS_INSTRUCTION_ENCODING_LEGACY) {
    const bool merges = instruction.avx.mask.mode == ZYDIS_MASK_MODE_MERGING;
    return {named, Lanes::vector(number), merges ? Lanes() : Lanes::vector(number)};
  }
  if (!is_scalar(instruction.mnemonic) || operand.size > 64) {
    return {named, named, operand.size >= 128 ? named : Lanes()};
  }
  const Lanes first = Lanes::vector(number, operand.size <= 32 ? 1 : 3);
  const bool clears_rest = is_one_of(instruction.mnemonic, {M(MOVD), M(MOVQ)}) ||
                           (is_one_of(instruction.mnemonic, {M(MOVSS), M(MOVSD)}) &&
                            decoded.storage[1].type == ZYDIS_OPERAND_TYPE_MEMORY);
  return {first, clears_rest ? named : first, clears_rest ? named : first};
}

void add_register(const Decoded& decoded, const ZydisDecodedOperand& operand, Effects& effects) {
  const ZydisRegister reg = operand.reg.value;
  Use use;
  switch (ZydisRegisterGetClass(reg)) {
    case ZYDIS_REGCLASS_GPR8:
    case ZYDIS_REGCLASS_GPR16:
    case ZYDIS_REGCLASS_GPR32:
    case ZYDIS_REGCLASS_GPR64: use = use_of_general(reg); break;
    case ZYDIS_REGCLASS_XMM:
    case ZYDIS_REGCLASS_YMM:
    case ZYDIS_REGCLASS_ZMM: use = use_of_vector(decoded, operand); break;
    case ZYDIS_REGCLASS_MASK: {
      const Lanes lane = Lanes::mask(number_of(reg));
      use = {lane, lane, lane};
      break;
    }
    case ZYDIS_REGCLASS_FLAGS:
    case ZYDIS_REGCLASS_IP: return;
    default: effects.is_plain &= decoded.instruction.mnemonic == M(RDTSCP); return;
  }
  effects.uses_high_byte |= is_high_byte(reg);
  const bool is_explicit = operand.visibility == ZYDIS_OPERAND_VISIBILITY_EXPLICIT;
  if ((operand.actions & ZYDIS_OPERAND_ACTION_MASK_READ) != 0 &&
      !(is_explicit && ignores_its_sources(decoded))) {
    effects.reads |= use.read;
  }
  if ((operand.actions & ZYDIS_OPERAND_ACTION_MASK_WRITE) != 0) effects.may_write |= use.changed;
  // bsf and bsr leave their destination alone if the source is 0. Older processors run tzcnt and
  // lzcnt as those two.
  const bool may_keep =
      is_one_of(decoded.instruction.mnemonic, {M(BSF), M(BSR), M(TZCNT), M(LZCNT)});
  if ((operand.actions & ZYDIS_OPERAND_ACTION_WRITE) != 0 && !may_keep) {
    effects.must_write |= use.replaced;
  }
}

void add_memory(const Decoded& decoded, const ZydisDecodedOperand& operand, Effects& effects) {
  const ZydisDecodedInstruction& instruction = decoded.instruction;
  effects.reads |=
      Lanes::general(to_reg(operand.mem.base)) | Lanes::general(to_reg(operand.mem.index));
  if (operand.mem.type == ZYDIS_MEMOP_TYPE_VSIB) effects.reads |= Lanes::vectors(32);
  const bool indexes_bits = is_one_of(instruction.mnemonic, {M(BT), M(BTS), M(BTR), M(BTC)}) &&
                            decoded.storage[1].type == ZYDIS_OPERAND_TYPE_REGISTER;
  // A masked store leaves some of its operand unwritten.
  const bool is_masked =
      instruction.avx.mask.mode > ZYDIS_MASK_MODE_DISABLED ||
      is_one_of(instruction.mnemonic, {M(VMASKMOVPS), M(VMASKMOVPD), M(VPMASKMOVD), M(VPMASKMOVQ)});
  const bool is_explicit = operand.visibility != ZYDIS_OPERAND_VISIBILITY_HIDDEN;
  if (operand.mem.type == ZYDIS_MEMOP_TYPE_VSIB || indexes_bits || is_masked ||
      (is_explicit && (instruction.address_width != 64 || instruction.mnemonic == M(POP)))) {
    effects.is_plain = false;
  }
}

void add_flags(const ZydisDecodedInstruction& decoded, Effects& effects) {
  const ZydisAccessedFlags* flags = decoded.cpu_flags;
  if (flags == nullptr) return;
  const unsigned defined = flags->modified | flags->set_0 | flags->set_1;
  effects.reads |= Lanes::flags(flags->tested);
  effects.may_write |= Lanes::flags(defined | flags->undefined);
  // A count of zero leaves the flags alone.
  if (!is_one_of(decoded.meta.category, {C(SHIFT), C(ROTATE), C(STRINGOP)})) {
    effects.must_write |= Lanes::flags(defined & ~flags->undefined);
  }
}

// Adds the effects that Zydis does not list.
void add_special_effects(const ZydisDecodedInstruction& decoded, Effects& effects) {
  if (is_one_of(decoded.mnemonic, {M(VZEROUPPER), M(VZEROALL)})) {
    const Lanes cleared = Lanes::vectors(16, decoded.mnemonic == M(VZEROALL) ? Lanes::kWhole : 8);
    effects.may_write |= cleared;
    effects.must_write |= cleared;
  } else if (is_one_of(decoded.mnemonic, {M(VPTEST), M(VTESTPS), M(VTESTPD)}) ||
             decoded.meta.category == C(KMASK)) {
    effects.may_write |= Lanes::flags();
  } else if (is_one_of(decoded.mnemonic, {M(EXTRQ), M(INSERTQ)}) ||
             (decoded.mnemonic == M(PAUSE) && decoded.raw.rex.B != 0)) {
    effects.is_plain = false;
  } else if (decoded.mnemonic == M(SYSCALL)) {
    effects.reads |= integer_arguments(6) | Lanes::of(bit(format::kRax) | bit(format::kR10));
    effects.may_write |= Lanes::general(format::kRax);
    effects.must_write = Lanes::of(bit(format::kRax) | bit(format::kRcx) | bit(format::kR11));
  } else if (is_one_of(decoded.meta.category, {C(XSAVE), C(XSAVEOPT), C(INTERRUPT)}) ||
             is_one_of(decoded.mnemonic, {M(FXSAVE), M(FXSAVE64), M(FXRSTOR), M(FXRSTOR64)})) {
    effects.reads = Lanes::all();
    effects.may_write |= kScratchLanes;
  }
  const bool moves_stack = is_one_of(decoded.meta.category, {C(PUSH), C(POP), C(CALL), C(RET)}) ||
                           decoded.mnemonic == M(LEAVE);
  if ((moves_stack && decoded.operand_width != 64) ||
      decoded.meta.branch_type == ZYDIS_BRANCH_TYPE_FAR ||
      (decoded.mnemonic == M(RET) && decoded.operand_count_visible > 0)) {
    effects.is_plain = false;
  }
}

ZeroFlag zero_flag_of(ZydisMnemonic mnemonic) {
  if (mnemonic == M(TEST)) return ZeroFlag::kSetByTest;
  if (mnemonic == M(CMP)) return ZeroFlag::kSetByCompare;
  if (mnemonic == M(JZ) || mnemonic == M(SETZ)) return ZeroFlag::kIfSet;
  if (mnemonic == M(JNZ) || mnemonic == M(SETNZ)) return ZeroFlag::kIfClear;
  return ZeroFlag::kOther;
}

Idiom idiom_of(const Decoded& decoded) {
  const ZydisMnemonic mnemonic = decoded.instruction.mnemonic;
  if (mnemonic == M(INC)) return Idiom::kIncrement;
  if (mnemonic == M(DEC)) return Idiom::kDecrement;
  if (is_one_of(mnemonic, {M(PUNPCKLQDQ), M(MOVLHPS), M(MOVHPS)}) ||
      (mnemonic == M(PINSRQ) && decoded.storage[2].imm.value.u == 1))
    return Idiom::kJoinLowWords;
  const bool replaces =
      is_one_of(mnemonic, {M(VZEROALL), M(FXRSTOR), M(FXRSTOR64), M(XRSTOR), M(XRSTOR64)});
  return replaces ? Idiom::kReplaceVectors : Idiom::kNone;
}

}  // namespace

std::optional<ExactInstruction> decode_exactly(std::span<const std::byte> code, uint64_t address) {
  Decoded decoded;
  if (!decoded.read(code)) return std::nullopt;
  ExactInstruction exact{to_instruction(decoded, address), {}};
  Effects& effects = exact.effects;
  effects.is_plain = exact.operation == Operation::kNop || computes_only(decoded.instruction);
  if (exact.operation == Operation::kNop) return exact;

  effects.is_breakpoint = decoded.instruction.mnemonic == M(INT3);
  effects.zero_flag = zero_flag_of(decoded.instruction.mnemonic);
  effects.idiom = idiom_of(decoded);
  for (const ZydisDecodedOperand& operand : decoded.operands()) {
    if (operand.type == ZYDIS_OPERAND_TYPE_REGISTER) add_register(decoded, operand, effects);
    if (operand.type == ZYDIS_OPERAND_TYPE_MEMORY) add_memory(decoded, operand, effects);
  }
  add_flags(decoded.instruction, effects);
  add_special_effects(decoded.instruction, effects);
  return exact;
}

}  // namespace ptmon::x86
