#pragma once

#include <array>
#include <cstdint>
#include <optional>

namespace ptmon::format {

// In DWARF's order for x86-64.
enum Register : uint8_t {
  // clang-format off
  kRax, kRdx, kRcx, kRbx, kRsi, kRdi, kRbp, kRsp,
  kR8, kR9, kR10, kR11, kR12, kR13, kR14, kR15,
  kRip,
  // clang-format on
  kRegisterCount
};

// Some sources give only a few registers: /proc gives two, an unwinder the callee-saved ones.
struct Registers {
  uint64_t known = 0;
  std::array<uint64_t, kRegisterCount> values{};

  [[nodiscard]] bool has(unsigned number) const {
    return number < kRegisterCount && ((known >> number) & 1) != 0;
  }
  [[nodiscard]] std::optional<uint64_t> get(unsigned number) const {
    return has(number) ? std::optional(values[number]) : std::nullopt;
  }
  void set(unsigned number, uint64_t value) {
    values[number] = value;
    known |= uint64_t{1} << number;
  }
  [[nodiscard]] uint64_t pc() const { return values[kRip]; }
  [[nodiscard]] uint64_t sp() const { return values[kRsp]; }
};

}  // namespace ptmon::format
