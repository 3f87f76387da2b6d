// Walks from an access up through its callers, breadth first, to find the call stacks on which it
// is made with and without a given lock. A path ends when a caller holds that lock, or when the
// object proves to be one that no other thread can have yet. An unguarded path counts only if it
// leads to code that the threads were running: `load_config()` before the loop in main races with
// nothing.
#pragma once

#include "localizer/inference/locksets/code_coverage.h"
#include "localizer/inference/locksets/field_index.h"

namespace ptmon::locksets {

// The lock that is looked for.
struct Guard {
  Name name = kNoName;
  // Whether only this lock guards the field. Otherwise any lock will do, as for a `List::head` that
  // is under one lock in a cache and under another in a queue.
  bool is_only_one = false;

  [[nodiscard]] bool is_among(std::span<const Lock> locks, bool writes) const;
};

struct Context {
  std::vector<uint64_t> stack;  // innermost first
  RunEvidence run_evidence = RunEvidence::kNone;
  const CoveredPoint* covered = nullptr;  // the evidence that it ran
};

struct Contexts {
  // The routines of every path that was found, innermost first. A guarded path ends at the routine
  // that holds the lock. Unguarded paths that the rings rule out are left out.
  std::vector<std::vector<const Routine*>> guarded_paths;
  std::vector<std::vector<const Routine*>> unguarded_paths;

  // The locks that ended paths, each with the routine that held it.
  std::vector<std::pair<Lock, const Routine*>> guards;
  std::optional<Context> guarded;    // one of those paths, which the rings allow if any does
  std::optional<Context> unguarded;  // the path with the best evidence of having run
  bool reaches_local = false;        // on some path, the object is a local variable
};

class ContextSearch {
 public:
  ContextSearch(const decoder::Snapshot& snapshot, const Program& program, LockSets& lock_sets,
                CodeCoverage& coverage, ThreadId failing_thread);

  // Without a guard, every context counts as unguarded. `global` is the variable that the object
  // must lie in, if it lies in any.
  Contexts of(const FieldAccess& access, const std::optional<Guard>& guard, Name global);

  // Whether some direct call of the routine is made while the lock is held.
  bool is_called_under(Name lock, const Routine* routine) {
    return indirect_calls_under(lock).entered.contains(routine);
  }

 private:
  struct Caller;
  class CallerWalk;

  // The calls through pointers that may be made while a lock is held.
  struct IndirectCalls {
    bool has_plain = false;
    std::set<uint32_t> vtable_slots;
    std::set<const Routine*> entered;  // by direct calls
  };

  bool is_private(const Pointer& pointer, const Routine& routine, int depth = 0);
  const IndirectCalls& indirect_calls_under(Name lock);

  const decoder::Snapshot& snapshot_;
  const Program& program_;
  LockSets& lock_sets_;
  CodeCoverage& coverage_;
  ThreadId failing_thread_;
  const Routine* main_ = nullptr;
  std::set<const Routine*> thread_routines_;
  std::set<uint32_t> called_slots_;
  std::map<Name, IndirectCalls> indirect_calls_;
  std::unordered_map<const Routine*, bool> returns_new_block_;
};

}  // namespace ptmon::locksets
