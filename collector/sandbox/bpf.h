// Runs a seccomp filter, which is a classic BPF program, the way the kernel would, to learn what a
// system call would meet without making it. Signal-safe.
#pragma once

#include <linux/filter.h>

#include <array>
#include <cstdint>
#include <optional>
#include <span>

namespace ptmon::collector::sandbox {

// From the best to the worst. A call that a filter hands to a tracer, a supervisor or a handler of
// SIGSYS counts as fatal, since they expect only the host's own calls.
enum class Treatment : uint8_t { kAllowed, kFails, kFatal };

// A system call of x86-64. An argument that is left out may have any value.
struct SystemCall {
  long number = 0;
  std::array<std::optional<uint64_t>, 6> arguments = {};
};

// The worst that the filter does to the call, over all values of the unknown arguments and of the
// instruction pointer. The answer may be worse than the truth if the filter tests such a value, and
// is exact otherwise. A program that the kernel would reject is fatal or has an arbitrary answer.
Treatment treatment_of(const SystemCall& call, std::span<const sock_filter> program);

}  // namespace ptmon::collector::sandbox
