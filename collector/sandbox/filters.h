// The seccomp filters of the host's threads, and the gate that keeps the library within them.
//
// A filter may kill the process for any system call that the host itself does not make. So the
// hooks of prctl and syscall copy each filter before the kernel gets it, and every os::sys of the
// library runs those copies first: a call that they do not allow fails with EPERM and is not made.
// The calls that libc makes for the library cannot be stopped like that; see parts.h for them.
//
// A filter that came before the library, or by a system call instruction of the host's own, cannot
// be read; see unread_filters.h.
//
// As in the kernel, a thread has a chain of filters, which the threads that it creates inherit.
// Everything here is signal-safe.
#pragma once

#include <span>

#include "collector/sandbox/bpf.h"

namespace ptmon::collector::sandbox {

// The head of a chain. It never changes and is never freed. Null is the empty chain.
struct Filter {
  std::span<const sock_filter> program;  // if it could not be copied, empty: that forbids all
  const Filter* previous = nullptr;
  unsigned depth = 0;
  const Filter* older = nullptr;  // in the list of all that were ever copied
};

// From now on, os::sys passes the gate. Call it at start-up.
void close_gate();

// The chain that results from installing `program` on the calling thread.
const Filter* chain_with(std::span<const sock_filter> program);

// The calling thread's chain.
const Filter* own_chain();

// The chain for a thread that the caller creates. Nothing if the caller's own chain is unknown.
std::optional<const Filter*> chain_to_inherit();

// Gives the calling thread a chain: its creator's, or one that it is about to install.
void set_own_chain(const Filter* chain);

// Gives a chain to a child of vfork or of a raw clone, which may be using its parent's memory. It
// counts from reset_gate_after_fork on, since until then the child calls little but getpid.
void set_chain_of_child(uint32_t pid, const Filter* chain);

// Gives a chain to every thread. Returns the previous such chain, once the calls that had passed
// the gate have reached the kernel.
const Filter* set_every_chain(const Filter* chain);

Treatment treatment_of(const SystemCall& call, const Filter* chain);

// For the calling thread. One that the library did not see being created may have any chain.
Treatment treatment_here(const SystemCall& call);

// Whether any thread has a filter that the library has seen.
bool has_seen_filter();

// The worst treatment that the call would get on any thread.
Treatment treatment_anywhere(const SystemCall& call);

void reset_gate_after_fork();

}  // namespace ptmon::collector::sandbox
