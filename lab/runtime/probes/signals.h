// The kernel knows only our handler. It serves traps, and shows the program's own handlers the
// original pc.
#pragma once

#include <csignal>
#include <cstdint>

namespace ptmon::lab::runtime {

constexpr uint64_t signal_bit(int signal) { return uint64_t{1} << (signal - 1); }

// The kernel kills a thread that has these blocked when it faults, so they stay open.
inline constexpr uint64_t kFaultSignals = signal_bit(SIGSEGV) | signal_bit(SIGBUS) |
                                          signal_bit(SIGILL) | signal_bit(SIGFPE) |
                                          signal_bit(SIGTRAP);

// Whether install_signal_handlers has run.
bool stands_in();

// As sigaction.
int exchange_action(int signal, const struct sigaction* action, struct sigaction* previous);

// The fault signals that the thread believes it has blocked.
struct HiddenMask {
  uint64_t faults = 0;
  uint64_t rest = 0;  // the real mask then. If that differs, longjmp has restored an older one
};
[[gnu::tls_model("initial-exec")]] inline constinit thread_local HiddenMask hidden_mask;

// Unblocks the fault signals that the thread began with.
void open_fault_signals();

}  // namespace ptmon::lab::runtime
