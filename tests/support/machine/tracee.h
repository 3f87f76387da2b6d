// The memory of a thread that is stopped under ptrace.
#pragma once

#include <sys/uio.h>

#include <array>
#include <cstdint>
#include <span>
#include <string>

namespace ptmon::testing {

// Returns how much could be read.
inline size_t read_tracee(pid_t tid, uint64_t address, std::span<std::byte> into) {
  constexpr uint64_t kPage = 4096;
  const size_t on_page = std::min(into.size(), kPage - address % kPage);
  const iovec here{into.data(), into.size()};
  // The kernel copies each piece whole or not at all.
  const std::array<iovec, 2> there{
      {{reinterpret_cast<void*>(address), on_page},
       {reinterpret_cast<void*>(address + on_page), into.size() - on_page}}};
  return static_cast<size_t>(
      std::max<ssize_t>(process_vm_readv(tid, &here, 1, there.data(), there.size(), 0), 0));
}

inline std::string read_tracee_string(pid_t tid, uint64_t address) {
  std::array<char, 2048> text{};
  read_tracee(tid, address, std::as_writable_bytes(std::span(text).first(text.size() - 1)));
  return text.data();
}

inline void write_tracee(pid_t tid, uint64_t address, const void* bytes, size_t size) {
  const iovec here{const_cast<void*>(bytes), size};
  const iovec there{reinterpret_cast<void*>(address), size};
  process_vm_writev(tid, &here, 1, &there, 1, 0);
}

}  // namespace ptmon::testing
