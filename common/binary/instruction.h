// One decoded instruction and its effects. Only this folder knows Zydis. Decoding allocates
// nothing, so the library uses it inside the host.
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <span>

#include "common/format/registers.h"

namespace ptmon::x86 {

// The general registers by their DWARF numbers, then the flags, then xmm0 to xmm15.
using Reg = uint8_t;
inline constexpr Reg kGeneralCount = 16;
inline constexpr Reg kFlags = 16;
inline constexpr Reg kXmm0 = 17;
inline constexpr Reg kRegCount = 33;
inline constexpr Reg kNoReg = 0xff;

using RegSet = uint64_t;
constexpr RegSet bit(Reg reg) { return reg == kNoReg ? 0 : RegSet{1} << reg; }

inline constexpr std::array<Reg, 6> kArgumentRegs{format::kRdi, format::kRsi, format::kRdx,
                                                  format::kRcx, format::kR8,  format::kR9};
inline constexpr RegSet kCalleeSaved = bit(format::kRbx) | bit(format::kRbp) | bit(format::kRsp) |
                                       bit(format::kR12) | bit(format::kR13) | bit(format::kR14) |
                                       bit(format::kR15);

// base + index * scale + displacement. A rip-relative operand is resolved into the displacement.
struct MemoryOperand {
  int64_t displacement = 0;
  uint16_t size = 0;
  Reg base = kNoReg;
  Reg index = kNoReg;
  uint8_t scale = 0;
  bool reads = false;
  bool writes = false;
  bool thread_local_storage = false;

  [[nodiscard]] bool accesses() const { return reads || writes; }
  [[nodiscard]] bool is_absolute() const {
    return base == kNoReg && index == kNoReg && !thread_local_storage;
  }
  [[nodiscard]] std::optional<uint64_t> address(const format::Registers& registers) const;
};

// Where a function's canonical frame address (CFA) is: the stack pointer before the call that
// entered the function.
struct FrameBase {
  Reg reg = kNoReg;
  int64_t offset = 0;
  bool operator==(const FrameBase&) const = default;
};
// At a function's entry and after its epilogue, only the return address lies on the stack.
inline constexpr FrameBase kNoFrame{format::kRsp, 8};

struct Operand {
  enum class Kind : uint8_t { kNone, kRegister, kImmediate, kMemory };
  int64_t immediate = 0;
  Kind kind = Kind::kNone;
  Reg reg = kNoReg;
  uint8_t size = 0;
};

enum class Flow : uint8_t { kNext, kJump, kBranch, kCall, kReturn, kStop };

// What analyses can compute with. For the rest they know only what is read and written.
enum class Operation : uint8_t {
  kOther,
  kNop,
  kMove,  // zero-extending
  kSignExtend,
  kLoadAddress,
  kAdd,
  kSubtract,
  kMultiply,
  kShiftLeft,
  kShiftRight,
  kAnd,
  kDivide,
  kPush,
  kPop,
  kLeave,
  kCompare,
  kSystemCall,
};

struct Instruction {
  uint64_t address = 0;
  uint64_t target = 0;  // of a direct jump, branch or call
  RegSet inputs = 0;    // not counting registers that only form an address
  RegSet outputs = 0;
  // Explicit operands first; push, pop, call and ret have none for their own use of the stack.
  std::array<MemoryOperand, 2> memory{};
  Operand destination;
  Operand source;
  Operand second_source;
  uint8_t length = 0;
  Flow flow = Flow::kNext;
  Operation operation = Operation::kOther;
  bool repeats = false;  // a string instruction with a rep prefix

  [[nodiscard]] uint64_t end() const { return address + length; }
  [[nodiscard]] const MemoryOperand* load() const { return first_that(&MemoryOperand::reads); }
  [[nodiscard]] const MemoryOperand* store() const { return first_that(&MemoryOperand::writes); }
  // The store if there is one, else the load.
  [[nodiscard]] const MemoryOperand* access() const {
    return store() != nullptr ? store() : load();
  }
  // The address of the GOT entry or other fixed word that a call or a jump goes through, or 0.
  [[nodiscard]] uint64_t slot() const {
    return load() != nullptr && load()->is_absolute() ? static_cast<uint64_t>(load()->displacement)
                                                      : 0;
  }

 private:
  [[nodiscard]] const MemoryOperand* first_that(bool MemoryOperand::*uses) const {
    return memory[0].*uses ? memory.data() : memory[1].*uses ? &memory[1] : nullptr;
  }
};

std::optional<Instruction> decode(std::span<const std::byte> code, uint64_t address);

// The GOT entry that the PLT entry at `address` jumps through, or 0 if the code is no PLT entry.
uint64_t slot_of_plt_entry(std::span<const std::byte> code, uint64_t address);

}  // namespace ptmon::x86
