// Worker threads often block every signal. A fault then kills the process without running any
// handler, and would leave no dump. So while the host has no handler of its own for a fault signal,
// we keep it open and only remember that the host blocked it. Signal-safe.
#pragma once

#include <csignal>
#include <cstdint>

namespace ptmon::collector {

constexpr uint64_t signal_bit(int signal) { return uint64_t{1} << (signal - 1); }

// The part of a set that the kernel reads.
inline unsigned long& first_word(sigset_t& set) { return set.__val[0]; }

// Opens the fault signals that the calling thread has blocked.
void hide_blocked_faults();

// Undoes that.
void block_hidden_faults();

using ChangeMask = int (*)(int how, const sigset_t* set, sigset_t* previous);
int change_host_mask(ChangeMask change, int how, const sigset_t* set, sigset_t* previous);

}  // namespace ptmon::collector
