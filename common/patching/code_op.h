#pragma once

#include <cstdint>
#include <optional>

#include "common/binary/instruction.h"

namespace ptmon::x86 {

struct Decoded;

// An instruction, with what it takes to move it.
struct CodeOp {
  // What it takes to run the instruction at another address.
  enum class Kind : uint8_t {
    kPlain,
    kReturn,
    kJump,
    kBranch,
    kCountBranch,  // loop and jrcxz, which have no long form
    kCall,
    kIndirectCall,
    kIndirectJump,
  };
  enum class FlagUse : uint8_t { kNone, kReads, kReplaces };
  static constexpr uint32_t kNoSite = UINT32_MAX;

  uint64_t address = 0;
  uint64_t target = 0;  // of a direct transfer, or of an operand that is relative to the pc
  uint32_t site = kNoSite;
  uint8_t length = 0;
  uint8_t field = 0;  // a plain instruction's offset of four bytes that are relative to the pc
  Kind kind = Kind::kPlain;
  FlagUse flag_use = FlagUse::kNone;

  [[nodiscard]] uint64_t end() const { return address + length; }
  [[nodiscard]] bool calls() const { return kind == Kind::kCall || kind == Kind::kIndirectCall; }
  [[nodiscard]] bool is_direct() const { return kind >= Kind::kJump && kind <= Kind::kCall; }
  [[nodiscard]] bool falls_through() const {
    return kind != Kind::kReturn && kind != Kind::kJump && kind != Kind::kIndirectJump;
  }
};

// Nothing for an instruction that cannot be moved.
std::optional<CodeOp> op_of(const Decoded& source, const Instruction& instruction);

}  // namespace ptmon::x86
