#include "collector/hooks/hook.h"

#include <array>

#include "collector/host/process.h"

namespace ptmon::collector {
namespace {

// Unoptimized code reaches a lock through several frames of std::lock_guard and its like, but it
// keeps frame pointers. Elsewhere the register holds anything, so the decoder checks each link
// against the unwind tables.
void record_callers(ThreadSlot& self, uintptr_t frame, uint64_t time) {
  uintptr_t lowest = stack_pointer();
  if (!self.is_on_stack(lowest)) return;
  constexpr size_t kPerEvent = 3;
  std::array<uintptr_t, 3 * kPerEvent> sites{};
  size_t count = 0;
  while (count < sites.size() && frame > lowest && frame % 16 == 0 && self.is_on_stack(frame) &&
         self.is_on_stack(frame + sizeof frame)) {
    const auto* link = reinterpret_cast<const uintptr_t*>(frame);
    sites[count++] = link[1];
    lowest = frame;
    frame = link[0];
  }
  for (size_t i = 0; i < count; i += kPerEvent) {
    self.ring.append(
        {sites[i], sites[i + 1], format::SyncEvent::pack(SyncOp::kCallers, sites[i + 2]), time});
  }
}

}  // namespace

void record_timestamped(ThreadSlot& self, uintptr_t object, uint64_t op_and_detail, uintptr_t site,
                        uintptr_t frame_pointer) {
  // Another preloaded library may take a lock inside clock_gettime.
  if (self.call.reading_clock || !process.options.wants(format::kSync)) return;
  self.call.reading_clock = true;
  const uint64_t time = os::now();
  self.call.reading_clock = false;
  self.ring.append_timestamped({object, site, op_and_detail, time});
  self.frees.note_timestamp(time);
  if (self.ring.has_low_rate()) record_callers(self, frame_pointer, time);
}

}  // namespace ptmon::collector
