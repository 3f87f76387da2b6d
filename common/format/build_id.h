#pragma once

#include <array>
#include <compare>
#include <cstddef>
#include <cstdint>
#include <span>

namespace ptmon::format {

// A module's GNU build id. Longer ids are cut, the same way everywhere.
struct BuildId {
  uint8_t size = 0;
  std::array<uint8_t, 31> bytes{};

  static BuildId of(std::span<const std::byte> bytes);

  [[nodiscard]] bool empty() const { return size == 0; }
  auto operator<=>(const BuildId&) const = default;
};

// Finds the build id among the notes of a PT_NOTE segment. Signal-safe.
BuildId build_id_in_notes(std::span<const std::byte> notes);

// Stands in where the linker wrote no id: a hash of the module's first bytes of code, and of the
// code's size. Signal-safe.
inline constexpr size_t kFingerprintedBytes = 64UL * 1024;
BuildId fingerprint(std::span<const std::byte> first_code, uint64_t code_size);

}  // namespace ptmon::format
