// A module's instructions as they were before any patch, and the places near them that can hold a
// jump. The library decodes each function itself, from its start, so that no plan can make it patch
// the middle of an instruction.
#pragma once

#include <map>
#include <vector>

#include "common/patching/code_op.h"
#include "recovery/frame_index.h"

namespace ptmon::collector {

inline constexpr uint8_t kJumpSize = 5;
inline constexpr uint8_t kShortJumpSize = 2;

struct ListedOp : x86::CodeOp {
  bool is_nop = false;
  // It only computes, loads, stores or branches, so a copy of it can run in its place.
  bool is_ordinary = false;
};

// Five bytes that no thread runs as the start of an instruction, and that can be given a long jump.
// An instruction that is too short for such a jump becomes a short jump to a hole.
struct Hole {
  enum class Kind : uint8_t {
    kPadding,  // between functions
    kNop,      // inside a long nop, which becomes a jump over the hole
    kEvicted,  // inside a long instruction, which moves to a stub of its own
  };

  Kind kind = Kind::kPadding;
  uintptr_t begin = 0;  // of the padding or the instruction

  [[nodiscard]] uintptr_t jump() const { return begin + (kind == Kind::kPadding ? 0 : 2); }
  [[nodiscard]] uintptr_t end() const { return jump() + kJumpSize; }
};

class Listing {
 public:
  explicit Listing(recovery::Code& code) : code_(code) {}

  // The instructions of the function around the address. It is empty if that has no unwind entry,
  // holds a breakpoint or data, or jumps into the middle of an instruction.
  std::span<const ListedOp> function_at(uintptr_t address);

  // Null unless an instruction of such a function begins there.
  const ListedOp* op_at(uintptr_t address);

  // Those that a short jump at the address can reach, the cheapest first.
  std::vector<Hole> holes_near(uintptr_t address);

 private:
  std::vector<ListedOp> decode(const recovery::CodeRange& range);
  void add_holes_in(std::span<const ListedOp> ops, std::vector<Hole>& holes);
  uintptr_t end_of_filler(uintptr_t address);

  recovery::Code& code_;
  std::map<uintptr_t, std::vector<ListedOp>> functions_;
};

}  // namespace ptmon::collector
