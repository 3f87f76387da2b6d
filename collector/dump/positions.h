// Stops other threads and finds out where they are. Signal-safe, for one dump at a time.
#pragma once

#include <sys/ucontext.h>

#include <string_view>

#include "collector/state/thread_table.h"
#include "common/format/registers.h"
#include "common/os/syscall.h"

namespace ptmon::collector {

using StopHandler = void (*)(const ucontext_t& interrupted);

// Makes the thread run `handler`, by a signal that the host cannot block. A signal that arrives
// late runs the handler of the latest call. If it finds the thread in a blocking call, that may
// return EINTR.
bool interrupt(const ThreadSlot& thread, StopHandler handler);

// For a StopHandler. It waits on a futex, which no threaded program's seccomp filter forbids.
inline void stand_still(uint64_t time) {
  os::wait_until(std::atomic<uint32_t>(0), time, [](uint32_t) { return false; });
}

// Stops the other threads of a dying process for good, so that its core file shows the same moment.
void stop_every_thread();

// What /proc says of a thread. That takes no signal.
struct Activity {
  enum Kind { kUnknown, kRunning, kBlocked } kind = kUnknown;
  // Only some registers of a blocked thread, and none once the process has changed its user.
  format::Registers position = {};
};
Activity activity_of(const ThreadSlot& thread);

std::string_view thread_name(uint32_t tid, std::span<char> buffer);

format::Registers registers_of(const ucontext_t& context);
void set_registers(ucontext_t& context, const format::Registers& registers);

// The registers that an unwinder needs, as they are in the function that calls this.
[[gnu::always_inline]] inline format::Registers registers_here() {
  std::array<uint64_t, 8> saved{};
  asm volatile(
      "mov %%rbx, (%0); mov %%rbp, 8(%0); mov %%rsp, 16(%0); mov %%r12, 24(%0)\n"
      "mov %%r13, 32(%0); mov %%r14, 40(%0); mov %%r15, 48(%0)\n"
      "lea (%%rip), %%rax; mov %%rax, 56(%0)"
      :
      : "D"(saved.data())
      : "rax", "memory");
  constexpr std::array kOrder{format::kRbx, format::kRbp, format::kRsp, format::kR12,
                              format::kR13, format::kR14, format::kR15, format::kRip};
  format::Registers registers;
  for (size_t i = 0; i < kOrder.size(); ++i) registers.set(kOrder[i], saved[i]);
  return registers;
}

}  // namespace ptmon::collector
