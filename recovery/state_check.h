// Checks what the graph assumes against the failed thread's real registers and memory.
//
// x86 keeps no record of jumps, so a function may have run unseen and left by a tail call. Such a
// function may have changed any variable, including the pointer that led to it. Loading a pointer
// again therefore proves nothing, and only a copy that was out of its reach does.
#pragma once

#include "recovery/frames.h"
#include "recovery/machine.h"
#include "recovery/terms.h"

namespace ptmon::recovery {

class StateCheck {
 public:
  // `scratch` is overwritten. Without a machine, as in an audit, only the code is checked.
  StateCheck(const Graph& graph, const Values& values, const IdempotentRegions& regions,
             const Survivors& survivors, Machine* machine, Region& scratch);

  // How many frames, from the innermost, were entered as the graph has it.
  size_t confirmed_frames(const CallChain& frames, SiteKind kind);

  // Whether the constants and copies that the graph expects at the site are really there.
  bool agrees_on_registers();

  // A call through a bad pointer looks like a call to a good target that had effects and then
  // jumped through a bad pointer itself. The pointer's old value tells them apart.
  bool confirms_bad_target(const CallChain& frames);

 private:
  std::optional<uint64_t> evaluate(TermId term) {
    return machine_ != nullptr ? machine_->evaluate(scratch_, term) : std::nullopt;
  }
  bool has_return_address(ContextId id);
  bool confirms_link(ContextId id, const CallFrame& frame, SiteKind kind);
  bool failed_on_first_pass(ContextId id);

  const Graph& graph_;
  const Values& values_;
  const IdempotentRegions& regions_;
  const Survivors& survivors_;
  Machine* machine_;
  Region& scratch_;
  Terms terms_;
};

}  // namespace ptmon::recovery
