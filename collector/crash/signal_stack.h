// Each thread's slot has a signal stack, which lets the handler run after a stack overflow. The
// host's own takes precedence. Signal-safe.
#pragma once

#include <csignal>

namespace ptmon::collector {

void attach_signal_stack();
void detach_signal_stack();
bool is_our_signal_stack(const stack_t& stack);

}  // namespace ptmon::collector
