#pragma once

#include <cstddef>
#include <span>

#include "common/os/syscall.h"

namespace ptmon::os {

// The ring that a processor writes a trace to, round and round. Plain data: call unmap. The mapping
// outlives both the event's descriptor and its thread.
class AuxRing {
 public:
  // The event's ordinary ring, which must exist, and is locked memory too.
  static constexpr size_t kHeaderBytes = 2 * kPageSize;

  struct Contents {
    std::span<const std::byte> older;  // empty unless it has wrapped
    std::span<const std::byte> newer;
  };

  // `bytes` is a power of two. Returns 0 or an error number: EPERM past the locked-memory limit.
  int map(int event, size_t bytes);
  void unmap();

  [[nodiscard]] size_t size() const { return ring_.size(); }

  // Only while the event is disabled. Signal-safe.
  [[nodiscard]] Contents contents() const;

 private:
  std::byte* header_ = nullptr;
  std::span<const std::byte> ring_;
};

}  // namespace ptmon::os
