// Worker threads often block every signal. A fault then kills the process without running any
// handler, and would leave no dump. So the fault signals stay open in fact, and the thread only
// remembers that the host has blocked them: they are *hidden*.
//
// A return from a handler, siglongjmp and setcontext restore a mask without any call that a hook
// sees, so what a thread remembers can be stale. It therefore keeps a *sentinel*: the other signals
// that the same call blocked. While the kernel still blocks those, the call has not been undone.
// Only with a sentinel does a hidden signal keep a handler of the host's from running.
//
// Everything here is signal-safe, and is for the calling thread.
#pragma once

#include <csignal>
#include <cstdint>

#include "collector/state/thread_table.h"

namespace ptmon::collector {

constexpr uint64_t signal_bit(int signal) { return uint64_t{1} << (signal - 1); }

// The part of a set that the kernel reads.
inline unsigned long& first_word(sigset_t& set) { return set.__val[0]; }

// Returns the calling thread's hidden signals, for a thread that it creates to inherit.
HiddenSignals hidden_signals();

// Opens the fault signals that the thread has blocked. `inherited` are its creator's.
void hide_blocked_faults(HiddenSignals inherited = {});

// For a call that sets the mask without change_host_mask. It may open a hidden signal and no other,
// which no sentinel would show.
void doubt_hidden_signals();

// In the child of a fork, which may be about to execute a program: blocks those that the host has
// certainly blocked and has no handler for, and forgets the rest.
void block_hidden_faults();

// Unblocks a signal that block_hidden_faults has blocked, now that the host has a handler for it.
void reopen_for_handler(int signal);

// Whether the host has blocked a signal that has arrived under `kernel_mask`. A wrong yes from
// is_certainly_blocked would kill a healthy process, so that one needs more evidence.
bool seems_blocked(int signal, uint64_t kernel_mask);
bool is_certainly_blocked(int signal, uint64_t kernel_mask);

// Forgets that the signal is hidden. The caller has the kernel block it instead.
void stop_hiding(int signal);

using ChangeMask = int (*)(int how, const sigset_t* set, sigset_t* previous);
int change_host_mask(ChangeMask change, int how, const sigset_t* set, sigset_t* previous);

}  // namespace ptmon::collector
