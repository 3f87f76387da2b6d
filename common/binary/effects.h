// What an instruction does to each part of each register. Where the manuals leave doubt, `reads`
// and `may_write` err on the large side and `must_write` on the small. Allocates nothing.
#pragma once

#include <optional>
#include <span>

#include "common/binary/instruction.h"
#include "common/binary/lanes.h"

namespace ptmon::x86 {

// The uses of the zero flag that constant folding follows.
enum class ZeroFlag : uint8_t { kOther, kSetByTest, kSetByCompare, kIfSet, kIfClear };

// What a replay of a trace follows besides the Operations.
enum class Idiom : uint8_t {
  kNone,
  kIncrement,
  kDecrement,
  kJoinLowWords,  // the source's low word becomes the second of the destination, a vector
  kReplaceVectors,
};

struct Effects {
  Lanes reads;  // with the registers that form an address
  Lanes may_write;
  Lanes must_write;
  ZeroFlag zero_flag = ZeroFlag::kOther;
  Idiom idiom = Idiom::kNone;

  // The instruction touches nothing but these lanes, its stack word, and exactly its memory
  // operand.
  bool is_plain = false;
  bool uses_high_byte = false;
  bool is_breakpoint = false;
};

struct ExactInstruction : Instruction {
  Effects effects;
};

std::optional<ExactInstruction> decode_exactly(std::span<const std::byte> code, uint64_t address);

}  // namespace ptmon::x86
