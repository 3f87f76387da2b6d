// Finds out where the other threads are. Signal-safe, for one dump at a time.
#pragma once

#include <sys/ucontext.h>

#include <string_view>

#include "collector/state/thread_table.h"
#include "common/format/registers.h"

namespace ptmon::collector {

// Stopping a thread takes a signal, which would make its blocking call return EINTR. So a process
// that lives on has its blocked threads read from /proc instead.
enum class Stop { kNobody, kRunningThreads, kEveryThread };

// Only the helper may use timers. With them a running thread is found without being stopped, or is
// stopped outside any system call.
void locate_threads(Stop stop, bool may_use_timers);
void resume_threads();

// Where the last locate_threads found the thread; no registers if it could not tell.
format::Registers position_of(const ThreadSlot& thread);
// Of a blocked thread, /proc gives only some registers.
inline bool was_found_running(const ThreadSlot& thread) {
  return position_of(thread).has(format::kRbx);
}

std::string_view thread_name(const ThreadSlot& thread, std::span<char> buffer);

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
