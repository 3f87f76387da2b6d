// Turns a site's return addresses into bodies, and says how sure it is that each was entered by the
// call in the next.
#pragma once

#include "recovery/bodies.h"
#include "recovery/site.h"

namespace ptmon::recovery {

// What could have run between a caller's call and a frame, unseen.
enum class Ambiguity : uint8_t {
  kNone,
  kTarget,   // the call is indirect, so another function may have run and jumped here
  kReentry,  // the function has a tail call that may have led back to it
};

struct CallFrame {
  const Body* body = nullptr;
  size_t position = 0;  // of the instruction that failed, or of the call under way
  Ambiguity ambiguity = Ambiguity::kNone;

  [[nodiscard]] const Insn& insn() const { return *body->insns[position]; }
};

// Innermost first. A function that reached the failing callee by a tail call has no return address
// on the stack, but has a frame here.
struct CallChain {
  Bounded<CallFrame, 17> list;
  bool starts_with_tail_call = false;

  void keep(size_t count) { list.truncate(count); }
  // How many of the site's frames these stand for.
  [[nodiscard]] size_t on_stack() const { return list.size() - (starts_with_tail_call ? 1 : 0); }
};

// Links as many of the first `count` frames as possible, and refuses only if none can be linked.
Verdict link_frames(Code& code, Bodies& bodies, const Site& site, size_t count, CallChain& frames);

}  // namespace ptmon::recovery
