// What is known of the registers and the stack at one point of the graph, on every path to it.
#pragma once

#include <array>
#include <cstdint>

#include "common/binary/lanes.h"
#include "recovery/bounded.h"
#include "recovery/graph.h"

namespace ptmon::recovery {

// A set of frames, with a bit for the depth of each.
using FrameSet = uint16_t;
inline constexpr FrameSet kEveryFrame = 0xffff;
static_assert(kDeepestContext < 16);

inline FrameSet frame_bit(unsigned depth) { return static_cast<FrameSet>(1U << depth); }

// The low `width` bytes of root + offset. Equal values hold equal bits. A root is zero, the stack
// pointer at the outermost entry, or whatever one node made in its latest run.
struct Value {
  static constexpr uint32_t kZero = 0;
  static constexpr uint32_t kStack = 1;

  // A root's tag is the register that its node wrote, or one of these.
  static constexpr unsigned kLoaded = 16;
  static constexpr unsigned kStored = 17;
  static constexpr unsigned kMerged = 32;   // plus the register
  static constexpr unsigned kInitial = 48;  // plus the register

  int64_t offset = 0;
  uint32_t root = kZero;
  // The frames whose addresses the value was made from. An offset alone does not tell: compilers
  // fold the -1 of a[i - 1] into the array's address.
  FrameSet frames = 0;
  uint8_t width = 8;

  static Value constant(uint64_t bits) { return {.offset = static_cast<int64_t>(bits)}; }
  static Value made_by(NodeId node, unsigned tag, FrameSet frames = 0, unsigned width = 8) {
    return {0, (node + 1) << 6 | tag, frames, static_cast<uint8_t>(width)};
  }

  [[nodiscard]] bool is_constant() const { return root == kZero; }
  [[nodiscard]] bool is_stack() const { return root == kStack; }
  [[nodiscard]] NodeId maker() const { return (root >> 6) - 1; }
  [[nodiscard]] unsigned tag() const { return root & 63; }
  [[nodiscard]] bool equals(const Value& other) const {
    return root == other.root && offset == other.offset && width == other.width;
  }
  [[nodiscard]] Value plus(int64_t amount) const {
    Value sum = *this;
    sum.offset =
        static_cast<int64_t>(static_cast<uint64_t>(offset) + static_cast<uint64_t>(amount));
    return sum;
  }
};

constexpr uint64_t low_bytes(uint64_t bits, unsigned size) {
  return size >= 8 ? bits : bits & ((uint64_t{1} << 8 * size) - 1);
}

// Stack bytes whose content is known, by their offset from the root kStack.
struct Slot {
  Value value;
  int32_t offset = 0;
  uint8_t size = 0;
  uint8_t depth = 0;             // of the frame that it belongs to
  x86::Reg saves = x86::kNoReg;  // the caller's register that it keeps; nothing else points to it
  bool is_local = false;  // it lies below the frame pointer, so it is no argument of a callee

  [[nodiscard]] bool overlaps(int64_t begin, int64_t length) const {
    return begin < offset + size && offset < begin + length;
  }
};

inline constexpr int64_t kRedZone = 128;

struct ZeroFlag {
  std::optional<bool> is_set;
  NodeId if_granted = kNoNode;  // the lock call whose success `is_set` assumes, if any

  bool operator==(const ZeroFlag&) const = default;
  void reset() { *this = {}; }
  [[nodiscard]] bool is_certain() const { return is_set && if_granted == kNoNode; }
};

struct State {
  std::array<Value, x86::kGeneralCount> registers;

  // The lanes that a routine of the runtime has clobbered on every path. No program passes them on.
  x86::Lanes undefined;
  ZeroFlag zero_flag;

  // Another thread may have an address in these frames. So their slots are shared memory.
  FrameSet escaped = 0;
  // For each frame, those whose addresses have been stored in it.
  std::array<FrameSet, kDeepestContext + 1> pointers_in{};

  Bounded<Slot, 64> slots;

  [[nodiscard]] const Value& sp() const { return registers[format::kRsp]; }
  [[nodiscard]] const Slot* slot_at(int64_t offset) const;
  [[nodiscard]] FrameSet pointed_to_from(FrameSet frames) const;
  // These frames and all that they lead to.
  [[nodiscard]] FrameSet reachable_from(FrameSet frames) const;

  void forget_slots_in(FrameSet frames);
  // Marks these frames, and all that they lead to, as escaped. Returns that whole set.
  FrameSet escape(FrameSet frames);
};

}  // namespace ptmon::recovery
