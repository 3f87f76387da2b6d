// Lock discipline. Most races in real code are one path that lacks the lock which the other paths
// hold. For a field that fed the failure, this finds every access in the code, the lock that most
// of them hold, and the call stacks on which one is made without it.
//
// The idea is that of Eraser's lock sets and of Engler's "bugs as deviant behavior", applied to
// machine code: no access needs to have been recorded.
#pragma once

#include "common/model/inference.h"
#include "localizer/inference/locksets/contexts.h"

namespace ptmon::locksets {

struct Field {
  Name name = kNoName;
  Name global = kNoName;  // the variable that it lies in, if that is known
  // The record that has it, and those that hold that one by value. A global of its own has none.
  std::vector<std::string> owners = {};
};

class DisciplineSearch {
 public:
  // `near` are addresses of instructions that bear on the failure.
  DisciplineSearch(const decoder::Snapshot& snapshot, const decoder::Symptom& symptom,
                   SummariesByBuild& summaries, const std::vector<uint64_t>& near);

  [[nodiscard]] std::span<const FieldAccess> accesses_to(Name field) const {
    return index_.accesses_to(field);
  }

  // Fills in the variable's discipline and its accesses in the code, and tells of each access that
  // it has already whether that holds the lock.
  void examine(const Field& field, FeedingVariable& variable);

  // By the code of a call stack, innermost first. They have names, and no addresses.
  std::vector<HeldLock> locks_held_along(std::span<const SiteId> stack);

  // Names the locks that a ring shows. Where no ring does, it takes those of the code.
  void add_locks(InferredAccess& access);

 private:
  std::optional<Guard> commonest_guard(const Field& field, std::span<const FieldAccess> accesses,
                                       const std::vector<Lock>& held_by_reader);
  std::vector<Lock> held_at(std::span<const SiteId> stack);
  void mark_accesses(const Guard& guard, FeedingVariable& variable);
  void count_helpers(InferredAccess& access, Name guard);
  InferredAccess describe(const FieldAccess& access, const Context& context);

  const decoder::Snapshot& snapshot_;
  ThreadId failing_thread_;
  Program program_;
  LockSets lock_sets_;
  FieldIndex index_;
  Footprints footprints_;
  ContextSearch contexts_;
  // Some locks are taken only if the object has one. The failing thread's object has none if its
  // ring shows no lock wherever the code would hold that one.
  std::map<Name, bool> is_skipped_;
};

}  // namespace ptmon::locksets
