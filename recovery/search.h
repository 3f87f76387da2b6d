// Finds an idempotent region for a failed thread to run again, on machine code and at the moment of
// failure. collector/rollback acts on the result, and `ptmon audit` runs the same search on a file.
//
// The method is ConAir, from chapter 5 of Wei Zhang's dissertation "Improving Concurrent Software
// Reliability via an Effect-Oriented Approach". ConAir has a compiler save the registers where each
// region starts. Nothing has been saved here, so the search must also rebuild that state:
//
//  1. link_frames decodes the failing function and its callers (Bodies), and Graph joins them.
//  2. Values numbers the values in the graph, which tells private stack from shared memory.
//  3. StateCheck compares what the graph assumes with the thread's real registers and stack.
//  4. IdempotentRegions walks back over the site's dominators, until it meets a lasting effect.
//  5. BackwardSlice tells which regions hold a shared read that the failure depends on.
//  6. Liveness and RegionBuilder express each live value at a region's start by what survives.
//
// The result is the earliest point that the thread has certainly passed, since which it has had no
// effect that cannot be undone, and whose live state can still be had. Resuming there equals the
// thread having been delayed there. Whatever cannot be shown is a Refusal.
//
// The search runs in the failed thread's signal handler. Nothing here allocates, locks or throws.
#pragma once

#include "recovery/backward_slice.h"
#include "recovery/liveness.h"
#include "recovery/machine.h"
#include "recovery/terms.h"

namespace ptmon::recovery {

// Tens of megabytes of address space, of which a search touches little. One thread at a time.
class Search {
 public:
  Search() {}  // NOLINT(modernize-use-equals-default): that would zero the storage

  // Forgets what it has decoded. Call it first, and whenever code may have been unloaded.
  void start(Code& code);

  // Without a machine the verdict is that of the code alone, for a path without indirect calls.
  Verdict find(const Site& site, Machine* machine, Region& region);

  // Whether the latest search could have gone on into a caller that it was not given.
  [[nodiscard]] bool wants_caller() const { return wants_caller_; }

  [[nodiscard]] uint64_t outermost_entry() const { return outermost_entry_; }

  [[nodiscard]] Callees& callees() { return callees_; }
  [[nodiscard]] Bodies& bodies() { return bodies_; }

  // Lets a test see what a wrong rule would do.
  using LivenessRule = void (*)(Live& live);
  void distort_liveness(LivenessRule rule) { distortion_ = rule; }

 private:
  Verdict prepare(CallChain& frames);
  [[nodiscard]] bool solve(const CallChain& frames);
  [[nodiscard]] bool agrees_with_unwind_data() const;
  void note_survivors(const State& at_site);
  void note_states();
  [[nodiscard]] bool is_worth_retrying(const ResumePoint& point) const;

  Verdict try_point(size_t index);
  Verdict find_with(CallChain frames);
  Verdict find_within(size_t frame_count);

  Code* code_ = nullptr;
  Callees callees_;
  Bodies bodies_;
  Graph graph_{callees_, bodies_};
  Values values_{graph_};
  IdempotentRegions regions_{graph_, values_};
  BackwardSlice slice_{graph_, values_, regions_};
  Liveness liveness_{graph_, values_, regions_};
  LivenessRule distortion_ = nullptr;

  // The state of the current search.
  const Site* site_ = nullptr;
  Machine* machine_ = nullptr;
  Region* region_ = nullptr;
  State at_site_;
  State at_checkpoint_;
  Survivors survivors_;
  Bounded<State, 1024> at_points_;  // the earliest first
  bool ends_in_tail_call_ = false;
  bool rests_on_values_ = false;
  bool wants_caller_ = false;
  bool is_conclusive_ = false;  // no region reaches the outermost function's entry
  uint64_t outermost_entry_ = 0;
};

}  // namespace ptmon::recovery
