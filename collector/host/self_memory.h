// Reads the host's memory through the kernel, so a bad address is an error and not a fault, and no
// watchpoint fires. Signal-safe.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <string_view>

namespace ptmon::collector {

// Returns how many bytes were readable. Where process_vm_readv is denied, it borrows two
// descriptors.
size_t read_memory(uintptr_t address, std::span<std::byte> into);

template <typename T>
std::optional<T> read_value(uintptr_t address) {
  T value{};
  const auto bytes = std::as_writable_bytes(std::span(&value, 1));
  return read_memory(address, bytes) == bytes.size() ? std::optional(value) : std::nullopt;
}

std::string_view read_string(uintptr_t address, std::span<char> buffer);

}  // namespace ptmon::collector
