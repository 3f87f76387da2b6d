// Makes the Region for one point, or says why the state there cannot be had.
#pragma once

#include "recovery/backward_slice.h"
#include "recovery/liveness.h"
#include "recovery/terms.h"

namespace ptmon::recovery {

class RegionBuilder {
 public:
  RegionBuilder(const Graph& graph, const Values& values, const IdempotentRegions& regions,
                const ResumePoint& point, const State& state, const Survivors& survivors,
                Region& region);

  Verdict add_restores(const Live& live);
  bool add_uses(const BackwardSlice& slice, SiteKind kind);

 private:
  [[nodiscard]] bool keeps_stack(ContextId context) const;
  [[nodiscard]] Verdict overwritten(const Cells& cells) const;
  Verdict restore_registers(const Live& live);
  Verdict restore_slots(const Live& live);
  void add_read(NodeId id, const MemoryRef& ref, bool is_in_slice);
  void add_untouched_stack();

  const Graph& graph_;
  const Values& values_;
  const IdempotentRegions& regions_;
  const ResumePoint& point_;
  const State& state_;
  const Survivors& survivors_;
  Region& region_;
  Terms terms_;
  int64_t floor_;
};

}  // namespace ptmon::recovery
