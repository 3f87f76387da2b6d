// The bytes of a patch, and the few instruction forms that its code is made of.
#pragma once

#include <cstdint>
#include <cstring>
#include <initializer_list>
#include <span>
#include <vector>

#include "common/binary/instruction.h"

namespace ptmon::x86 {

// The processor's number for a general register.
unsigned encoding_of(Reg reg);

class Assembler {
 public:
  using Bytes = std::initializer_list<uint8_t>;

  // `distance` is where the patch begins, counted as the addresses of the module's code are.
  explicit Assembler(int64_t distance) : distance_(distance) {}

  [[nodiscard]] uint32_t here() const { return static_cast<uint32_t>(bytes_.size()); }
  // The offset from the patch of an address in the module.
  [[nodiscard]] int64_t outside(uint64_t address) const {
    return static_cast<int64_t>(address) - distance_;
  }

  void put(Bytes bytes) { bytes_.insert(bytes_.end(), bytes); }
  template <typename T>
  void put_all(std::span<const T> values) {
    const auto* first = reinterpret_cast<const uint8_t*>(values.data());
    bytes_.insert(bytes_.end(), first, first + values.size_bytes());
  }
  template <typename T>
  void put_value(const T& value) {
    put_all(std::span(&value, 1));
  }
  template <typename T>
  void set(size_t offset, const T& value) {
    std::memcpy(&bytes_[offset], &value, sizeof value);
  }
  void skip(size_t size) { bytes_.resize(bytes_.size() + size); }
  void align(size_t alignment) { skip((alignment - bytes_.size() % alignment) % alignment); }

  // An instruction that ends in a distance to `target`, an offset from the patch.
  void put_relative(Bytes opcode, int64_t target) {
    put(opcode);
    put_value(static_cast<int32_t>(target - here() - 4));
  }

  // A short jump forward. `land` makes it lead to the next instruction.
  uint32_t put_skip(uint8_t opcode) {
    put({opcode, 0});
    return here();
  }
  void land(uint32_t skip) { bytes_[skip - 1] = static_cast<uint8_t>(here() - skip); }

  // lea, which leaves the flags alone.
  void move_stack(int32_t by) {
    put({0x48, 0x8d, 0xa4, 0x24});
    put_value(by);
  }

  // An instruction with one memory operand, while the stack pointer is `depth` too low.
  // `reg` is ModRM's middle field, below 8.
  void put_with_operand(uint8_t opcode, uint8_t reg, const MemoryOperand& operand, int32_t depth);
  void put_push(Reg reg);

  std::vector<uint8_t> take() { return std::move(bytes_); }

 private:
  int64_t distance_;
  std::vector<uint8_t> bytes_;
};

}  // namespace ptmon::x86
