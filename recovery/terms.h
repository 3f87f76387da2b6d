// Expresses values in terms of what survives at the failure.
#pragma once

#include "recovery/region.h"
#include "recovery/site.h"

namespace ptmon::recovery {

// What still holds its value when the failure is noticed.
struct Survivors {
  const State* at_site = nullptr;
  x86::Lanes lost;          // between the site and the failure
  int64_t lowest_slot = 0;  // the stack below this is lost as well
  const State* at_checkpoint = nullptr;
};

class Terms {
 public:
  Terms(const Graph& graph, const Values& values, const Survivors& survivors, Region& region)
      : graph_(graph), values_(values), survivors_(survivors), region_(region) {}

  // The low `size` bytes of the value, for certain. Each method returns kNoTerm on failure.
  TermId held(const Value& value, unsigned size = 8);

  // An address as a retry would compute it now: the loads in the region run again.
  TermId address_in_retry(const MemoryRef& ref, const IdempotentRegions& regions,
                          const ResumePoint& point);
  [[nodiscard]] static bool is_loaded_in(const Value& value, const IdempotentRegions& regions,
                                         const ResumePoint& point);

  // A value from before a call in which another function may have run unseen. The term uses only
  // what that function could not change: a callee-saved register, a local variable out of its
  // reach, or constant memory. `depth` is that of the callee.
  TermId from_before_call(const Value& value, NodeId call, unsigned depth);

  TermId stack_address(int64_t offset);
  TermId add(const Term& term);

 private:
  // How to get the values that an address is made of.
  struct Derivation {
    const IdempotentRegions* regions = nullptr;
    const ResumePoint* point = nullptr;
    unsigned callee_depth = 0;
    FrameSet exposed_frames = 0;
    unsigned steps_left = 8;
  };

  TermId in_register(const Value& value, unsigned size, const x86::Lanes& lost);
  TermId in_slot(const Slot& slot, const Value& value);
  TermId kept_by_callers(const Value& value, const Derivation& how);
  TermId adjusted(TermId holder, const Value& held, const Value& wanted);
  TermId derived(const Value& value, Derivation how);
  TermId address_of(const MemoryRef& ref, const Derivation& how);
  TermId recomputed(const Value& value, Derivation how);

  const Graph& graph_;
  const Values& values_;
  const Survivors& survivors_;
  Region& region_;
};

}  // namespace ptmon::recovery
