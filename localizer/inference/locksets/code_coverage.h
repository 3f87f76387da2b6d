// Partial code coverage: the points that the threads are known to have passed lately, which are
// their recorded calls and the frames of their stacks. By dominance, other statements must then
// have run too. And a statement cannot have run if every path through it makes a call that no ring
// has.
#pragma once

#include "common/model/inference.h"
#include "decoder/snapshot/symptom.h"
#include "localizer/inference/locksets/lock_sets.h"

namespace ptmon::locksets {

struct CoveredPoint {
  uint64_t address = 0;  // inside its instruction, in the file
  uint32_t block = 0;
  ThreadId thread = 0;
  // The locks that its thread held. For a frame, only those of the frames further out.
  std::vector<Lock> held = {};
  bool is_frame = false;
  std::vector<uint64_t> callers = {};  // of a frame, innermost first
};

class CodeCoverage {
 public:
  CodeCoverage(const decoder::Snapshot& snapshot, const decoder::Symptom& symptom,
               const Program& program, LockSets& lock_sets);

  [[nodiscard]] std::span<const CoveredPoint> in(const Routine& routine) const;

  // False if every path through the statement makes a call that would have been recorded and was
  // not.
  bool allow(StatementRef stmt);

  // Whether a thread at the covered point must have passed the statement, or must go on to.
  [[nodiscard]] static bool implies(const CoveredPoint& covered, StatementRef stmt);
  // Whether both lie in one loop.
  [[nodiscard]] static bool shares_loop(const CoveredPoint& covered, StatementRef stmt);
  // Whether every call of the statement's routine that returns passes the statement.
  [[nodiscard]] static bool is_unconditional(StatementRef stmt);

  // The locks that the routines of a call stack hold at its innermost address, by their code.
  std::vector<Lock> held_along(std::span<const uint64_t> stack);

 private:
  struct Passable {
    std::vector<bool> entered;  // by block: it can be reached
    std::vector<bool> left;     // and from its end, the routine can go on
    bool can_return = true;
  };

  void add(uint64_t address, CoveredPoint covered);
  void add_calls(const decoder::Snapshot& snapshot, const decoder::Dump::Thread& thread,
                 uint64_t since);
  void add_frames(ThreadId thread, std::span<const x86::Frame> frames);
  Lock lock_taken_at(uint64_t return_address, bool is_shared);
  bool is_barrier(StatementRef stmt);
  bool has_barrier(const Routine& routine, uint32_t first_stmt, uint32_t end_stmt);
  const Passable& passable(const Routine& routine);

  const Program& program_;
  LockSets& lock_sets_;
  bool has_rings_;
  std::unordered_map<const Routine*, std::vector<CoveredPoint>> by_routine_;
  std::unordered_map<const Routine*, Passable> passable_;
  std::map<uint64_t, Lock> locks_by_site_;
  int depth_ = 0;
};

}  // namespace ptmon::locksets
