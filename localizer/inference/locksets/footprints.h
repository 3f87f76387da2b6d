// Where the threads have been lately: their recorded calls and the frames of their stacks. From
// these follows whether a step of a routine has run, or cannot have run.
#pragma once

#include "common/model/inference.h"
#include "decoder/snapshot/symptom.h"
#include "localizer/inference/locksets/lock_sets.h"

namespace ptmon::locksets {

struct Footprint {
  uint64_t address = 0;  // inside its instruction, in the file
  uint32_t block = 0;
  ThreadId thread = 0;
  Interval time;
  // The locks that its thread held. For a frame, only those of the frames further out.
  std::vector<Lock> held;
  bool is_frame = false;
  std::vector<uint64_t> callers = {};  // of a frame, innermost first
};

class Footprints {
 public:
  Footprints(const decoder::Snapshot& snapshot, const decoder::Symptom& symptom,
             const Program& program, LockSets& lock_sets);

  [[nodiscard]] std::span<const Footprint> in(const Routine& routine) const;

  // False if every way through the step makes a call that would have been recorded and was not.
  bool allow(StepRef step);

  // Whether the footprint's thread must have passed the step, on its way there or onward.
  [[nodiscard]] static bool implies(const Footprint& footprint, StepRef step);
  // Whether both lie in one loop.
  [[nodiscard]] static bool shares_loop(const Footprint& footprint, StepRef step);
  // Whether every call of its routine that returns passes it.
  [[nodiscard]] static bool is_unconditional(StepRef step);

  // The locks that the routines of a call stack hold at its innermost address, by their code.
  std::vector<Lock> held_along(std::span<const uint64_t> stack);

 private:
  struct Passable {
    std::vector<bool> entered;  // by block: it can be reached
    std::vector<bool> left;     // and from its end, the routine can go on
    bool can_return = true;
  };

  void add(uint64_t address, Footprint footprint);
  void add_calls(const decoder::Snapshot& snapshot, const decoder::Dump::Thread& thread,
                 std::vector<const decoder::Call*> calls, uint64_t since);
  void add_frames(ThreadId thread, std::span<const x86::Frame> frames, uint64_t time);
  Lock lock_taken_at(uint64_t return_address, bool is_shared);
  bool is_barrier(StepRef step);
  bool has_barrier(const Routine& routine, uint32_t first_step, uint32_t end_step);
  const Passable& passable(const Routine& routine);

  const Program& program_;
  LockSets& lock_sets_;
  bool has_rings_;
  std::unordered_map<const Routine*, std::vector<Footprint>> by_routine_;
  std::unordered_map<const Routine*, Passable> passable_;
  std::map<uint64_t, Lock> locks_by_site_;
  int depth_ = 0;
};

}  // namespace ptmon::locksets
