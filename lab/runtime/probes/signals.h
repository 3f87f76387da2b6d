// The kernel knows only our handler. It serves traps, and shows the program's own handlers the
// original pc.
#pragma once

#include <atomic>
#include <csignal>
#include <cstdint>

#include "lab/runtime/probes/probes.h"

namespace ptmon::lab::runtime {

constexpr uint64_t signal_bit(int signal) { return uint64_t{1} << (signal - 1); }

// The kernel kills a thread that has these blocked when it faults, so they stay open.
inline constexpr uint64_t kFaultSignals = signal_bit(SIGSEGV) | signal_bit(SIGBUS) |
                                          signal_bit(SIGILL) | signal_bit(SIGFPE) |
                                          signal_bit(SIGTRAP);

// Whether install_signal_handlers has run.
bool are_handlers_installed();

// Works as sigaction, but keeps our handler in front of the program's, and out of its sight.
int exchange_action(int signal, const struct sigaction* action, struct sigaction* previous);

// The fault signals that the thread believes it has blocked.
struct HiddenMask {
  uint64_t faults = 0;
  uint64_t rest = 0;  // the real mask then. If that differs, longjmp has restored an older one
};
[[gnu::tls_model("initial-exec")]] inline constinit thread_local HiddenMask hidden_mask;

// Unblocks the fault signals that the thread began with.
void open_fault_signals();

// False from the moment that the kernel may have blocked SIGSEGV or SIGBUS, as it does in their
// handlers, until a read has found them open.
[[gnu::tls_model("initial-exec")]] inline constinit thread_local bool are_faults_open = false;

bool read_word_opening_faults(uint64_t address, uint64_t& word);

// Reads an aligned word. False if that faults.
inline bool read_word(uint64_t address, uint64_t& word) {
  return are_faults_open ? ptmon_lab_read_word(address, word)
                         : read_word_opening_faults(address, word);
}

struct Postponement {
  std::atomic<bool> is_on = false;
  std::atomic<uint64_t> signals = 0;  // blocked, and pending again
};
[[gnu::tls_model("initial-exec")]] inline constinit thread_local Postponement postponement;

void deliver_postponed_signals();

// The program's handlers wait until `call` has returned. One that left by longjmp or an exception
// would take the scheduler's lock with it.
template <typename Call>
void postponing_signals(Call call) {
  if (postponement.is_on.load(std::memory_order_relaxed)) return call();
  postponement.is_on.store(true, std::memory_order_relaxed);
  std::atomic_signal_fence(std::memory_order_seq_cst);
  call();
  postponement.is_on.store(false, std::memory_order_release);
  std::atomic_signal_fence(std::memory_order_seq_cst);
  if (postponement.signals.load(std::memory_order_relaxed) != 0) deliver_postponed_signals();
}

}  // namespace ptmon::lab::runtime
