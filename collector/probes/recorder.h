// What a stub hands to the recorder.
#pragma once

#include <array>
#include <cstdint>

namespace ptmon::collector {

// A stub has no register to spare, so it leaves these in the thread's own storage.
struct ProbeArguments {
  uintptr_t operand = 0;  // 0 once it has been used, as by a probe in a signal handler
  std::array<uint64_t, 2> value{};
};

// The offset of the ProbeArguments from the thread pointer, which is the same in every thread.
int32_t probe_arguments_offset();

}  // namespace ptmon::collector

extern "C" [[gnu::visibility("hidden")]] void ptmon_probe_entry();
