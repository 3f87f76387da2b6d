#include "recovery/state.h"

namespace ptmon::recovery {

const Slot* State::slot_at(int64_t offset) const {
  const Slot* found =
      std::ranges::find_if(slots, [&](const Slot& slot) { return slot.offset == offset; });
  return found != slots.end() ? found : nullptr;
}

FrameSet State::pointed_to_from(FrameSet frames) const {
  FrameSet pointed = 0;
  for (unsigned depth = 0; frames >> depth != 0; ++depth) {
    if ((frames >> depth & 1) != 0) pointed |= pointers_in[depth];
  }
  return pointed;
}

FrameSet State::reachable_from(FrameSet frames) const {
  while ((pointed_to_from(frames) & ~frames) != 0) frames |= pointed_to_from(frames);
  return frames;
}

void State::forget_slots_in(FrameSet frames) {
  if (frames == 0) return;
  slots.erase_if([&](const Slot& slot) {
    return slot.saves == x86::kNoReg && (frames >> slot.depth & 1) != 0;
  });
}

FrameSet State::escape(FrameSet frames) {
  frames = reachable_from(frames);
  forget_slots_in(frames);
  escaped |= frames;
  return frames;
}

}  // namespace ptmon::recovery
