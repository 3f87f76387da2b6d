// A set of parts of registers, each of which an instruction can write without touching the others.
#pragma once

#include <array>
#include <cstdint>

#include "common/binary/instruction.h"

namespace ptmon::x86 {

// A general register has four lanes: byte 0, byte 1, bytes 2 to 3 and bytes 4 to 7. So has a vector
// register: bytes 0 to 3, 4 to 7, 8 to 15, and the rest. Each flag and mask register is one lane.
class Lanes {
 public:
  static constexpr unsigned kWhole = 0xf;
  static constexpr unsigned kArithmeticFlags = 0x8d5;

  constexpr Lanes() = default;

  static constexpr Lanes general(Reg reg, unsigned parts = kWhole) {
    return reg < kGeneralCount ? in_word(0, uint64_t{parts} << 4 * reg) : Lanes();
  }
  static constexpr Lanes vector(unsigned number, unsigned parts = kWhole) {
    return in_word(1 + number / 16, uint64_t{parts} << 4 * (number % 16));
  }
  static constexpr Lanes flags(unsigned bits = kArithmeticFlags) {
    return in_word(3, bits & kArithmeticFlags);
  }
  static constexpr Lanes mask(unsigned number) { return in_word(3, uint64_t{1} << (16 + number)); }

  static constexpr Lanes vectors(unsigned count, unsigned parts = kWhole) {
    Lanes lanes;
    for (unsigned number = 0; number < count; ++number) lanes |= vector(number, parts);
    return lanes;
  }
  static constexpr Lanes of(RegSet registers) {
    Lanes lanes;
    for (Reg reg = 0; reg < kGeneralCount; ++reg) {
      if ((registers & bit(reg)) != 0) lanes |= general(reg);
    }
    return lanes;
  }
  static constexpr Lanes all() {
    return of(~RegSet{0}) | vectors(32) | flags() | in_word(3, uint64_t{0xff} << 16);
  }

  // The lanes of a general register that hold its first `size` bytes.
  static constexpr unsigned parts_of_size(unsigned size) {
    return size >= 8 ? kWhole : size >= 4 ? 7 : size >= 2 ? 3 : 1;
  }

  [[nodiscard]] constexpr unsigned parts_of(Reg reg) const { return words_[0] >> 4 * reg & kWhole; }
  [[nodiscard]] constexpr unsigned parts_of_vector(unsigned number) const {
    return words_[1 + number / 16] >> 4 * (number % 16) & kWhole;
  }
  [[nodiscard]] constexpr unsigned flag_bits() const { return words_[3] & kArithmeticFlags; }

  constexpr explicit operator bool() const {
    return (words_[0] | words_[1] | words_[2] | words_[3]) != 0;
  }
  constexpr bool operator==(const Lanes& other) const {
    return !(*this - other) && !(other - *this);
  }

  constexpr Lanes& operator|=(const Lanes& other) {
    for (size_t i = 0; i < words_.size(); ++i) words_[i] |= other.words_[i];
    return *this;
  }
  constexpr Lanes& operator-=(const Lanes& other) {
    for (size_t i = 0; i < words_.size(); ++i) words_[i] &= ~other.words_[i];
    return *this;
  }
  friend constexpr Lanes operator|(Lanes a, const Lanes& b) { return a |= b; }
  friend constexpr Lanes operator-(Lanes a, const Lanes& b) { return a -= b; }
  friend constexpr Lanes operator&(const Lanes& a, const Lanes& b) { return a - (a - b); }

 private:
  static constexpr Lanes in_word(unsigned word, uint64_t bits) {
    Lanes lanes;
    lanes.words_[word] = bits;
    return lanes;
  }

  std::array<uint64_t, 4> words_{};
};

// The System V calling convention.
inline constexpr Lanes kPreservedLanes = Lanes::of(kCalleeSaved);
inline constexpr Lanes kScratchLanes = Lanes::all() - kPreservedLanes;
inline constexpr Lanes kResultLanes =
    Lanes::general(format::kRax) | Lanes::general(format::kRdx) | Lanes::vectors(2);

constexpr Lanes integer_arguments(unsigned count) {
  Lanes lanes;
  for (unsigned i = 0; i < count && i < kArgumentRegs.size(); ++i) {
    lanes |= Lanes::general(kArgumentRegs[i]);
  }
  return lanes;
}

// With al, which counts the vector arguments of a variadic call, and r10, the static chain.
inline constexpr Lanes kArgumentLanes = integer_arguments(6) | Lanes::vectors(8) |
                                        Lanes::general(format::kRax, 1) |
                                        Lanes::general(format::kR10);

}  // namespace ptmon::x86
