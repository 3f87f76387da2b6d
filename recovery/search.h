// ConAir's search for an idempotent region, on machine code and at the moment of failure.
//
// It looks for the earliest point that the thread has certainly passed, since which it has had no
// effect that cannot be undone, and whose live state can still be had. Resuming there equals the
// thread having been delayed there. Nothing here allocates, locks or throws.
#pragma once

#include "recovery/feeds.h"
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
  Verdict prepare(Frames& frames);
  [[nodiscard]] bool solve(const Frames& frames);
  [[nodiscard]] bool agrees_with_unwind_data() const;
  void note_survivors(const State& at_site);
  void note_states();
  [[nodiscard]] bool is_worth_retrying(const Point& point) const;
  void note_tail_call(const Frames& frames);
  Verdict try_point(size_t index);
  Verdict find_with(Frames frames);
  Verdict find_within(size_t frame_count);

  Code* code_ = nullptr;
  Callees callees_;
  Bodies bodies_;
  Graph graph_{callees_, bodies_};
  Values values_{graph_};
  Zone zone_{graph_, values_};
  Feeds feeds_{graph_, values_, zone_};
  Liveness liveness_{graph_, values_, zone_};
  LivenessRule distortion_ = nullptr;

  // Of the search in hand.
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
  bool is_conclusive_ = false;  // the zone ends short of the outermost entry
  uint64_t outermost_entry_ = 0;
};

}  // namespace ptmon::recovery
