#pragma once

#include <cstdint>

namespace ptmon::collector {

// The fault signals that a thread believes it has blocked. crash/signal_mask.h explains them.
struct HiddenSignals {
  uint64_t signals = 0;
  uint64_t witness = 0;
  uint64_t kernel_mask = 0;  // as the latest call left it
  bool is_doubted = false;   // the host has since set its mask in a way that could open them
};

}  // namespace ptmon::collector
