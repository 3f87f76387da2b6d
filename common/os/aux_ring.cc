#include "common/os/aux_ring.h"

#include <linux/perf_event.h>

#include <algorithm>

namespace ptmon::os {

int AuxRing::map(int event, size_t bytes) {
  const long header =
      sys(SYS_mmap, nullptr, kHeaderBytes, PROT_READ | PROT_WRITE, MAP_SHARED, event, 0);
  if (header < 0) return static_cast<int>(-header);
  auto* control = reinterpret_cast<perf_event_mmap_page*>(header);
  control->aux_offset = kHeaderBytes;
  control->aux_size = bytes;
  // A read-only mapping is what makes the kernel overwrite old packets.
  const long ring = sys(SYS_mmap, nullptr, bytes, PROT_READ, MAP_SHARED, event, kHeaderBytes);
  if (ring < 0) {
    sys(SYS_munmap, header, kHeaderBytes);
    return static_cast<int>(-ring);
  }
  header_ = reinterpret_cast<std::byte*>(header);
  ring_ = {reinterpret_cast<const std::byte*>(ring), bytes};
  return 0;
}

void AuxRing::unmap() {
  if (header_ == nullptr) return;
  sys(SYS_munmap, ring_.data(), ring_.size());
  sys(SYS_munmap, header_, kHeaderBytes);
  *this = {};
}

AuxRing::Contents AuxRing::contents() const {
  if (header_ == nullptr) return {};
  const auto* control = reinterpret_cast<const perf_event_mmap_page*>(header_);
  const size_t head = __atomic_load_n(&control->aux_head, __ATOMIC_ACQUIRE) % ring_.size();
  // Nothing says whether it has wrapped, but it starts zeroed, and no trace has a page of zeros.
  const auto rest = ring_.subspan(head);
  const auto end = rest.last(std::min(rest.size(), kPageSize));
  const bool has_wrapped =
      std::any_of(end.begin(), end.end(), [](std::byte byte) { return byte != std::byte{0}; });
  return {has_wrapped ? rest : rest.first(0), ring_.first(head)};
}

}  // namespace ptmon::os
