// Lock discipline. Most races in real code are one path that lacks the lock which the other paths
// hold:
//
//   void put(Cache* c)   { lock(&c->m); c->size++; unlock(&c->m); }
//   void evict(Cache* c) { lock(&c->m); c->size--; unlock(&c->m); }
//   void clear(Cache* c) { c->size = 0; }
//
// The idea is that of Eraser's lock sets and of Engler's "bugs as deviant behavior", applied to
// machine code, so no access needs to have been recorded. Fields and locks go by name:
// `Cache::size` stands for that field of every cache.
//
// Program joins the functions' summaries into a call graph, LockSets knows the locks that each
// holds at each statement, and FieldIndex lists the accesses to each field. For a field in the
// backward slice, ContextSearch walks up from each access through its callers, twice. The first
// walk takes a vote on which lock is the guard. The second finds the call stacks with and without
// that lock, and CodeCoverage tells whether each has run. The discipline is established if few
// paths deviate.
//
// Initialization needs no lock. It is recognized by separate signs: an object that no other thread
// can have yet (is_private), a routine that makes the object's mutex (sets_up_lock), and the first
// use of a static variable (Lock::guards_first_use). Nor does an optional lock that is switched
// off, whether for one call (Lock::is_absent), for the failing object (is_skipped_) or for the
// process (is_unused_lock).
#pragma once

#include "common/model/inference.h"
#include "localizer/inference/locksets/contexts.h"

namespace ptmon::locksets {

struct Field {
  Name name = kNoName;
  Name global = kNoName;  // the variable that it lies in, if that is known
  // The record that has the field, and those that hold that record by value. Empty for a plain
  // global.
  std::vector<std::string> owners = {};
};

class DisciplineSearch {
 public:
  // `near` are addresses of instructions that bear on the failure.
  DisciplineSearch(const decoder::Snapshot& snapshot, const decoder::Symptom& symptom,
                   SummariesByBuild& summaries, const std::vector<uint64_t>& near);

  std::span<const FieldAccess> accesses_to(Name field) { return index_[field]; }

  // Fills in the variable's `discipline` and `in_code`, and `holds_guard` of its reads and writes.
  void examine(const Field& field, SliceVariable& variable);

  // The locks that the code holds along a stack, innermost frame first. They have no addresses.
  std::vector<HeldLock> locks_held_along(std::span<const SiteId> stack);

  // Names the locks that a ring shows for the access. Where no ring does, it takes those of the
  // code.
  void add_locks(InferredAccess& access);

 private:
  std::optional<Guard> commonest_guard(const Field& field, std::span<const FieldAccess> accesses,
                                       const std::vector<Lock>& held_by_reader);
  std::vector<Lock> held_at(std::span<const SiteId> stack);
  void mark_accesses(const Guard& guard, SliceVariable& variable);
  void count_helpers(InferredAccess& access, Name guard);
  InferredAccess describe(const FieldAccess& access, const Context& context);

  const decoder::Snapshot& snapshot_;
  ThreadId failing_thread_;
  Program program_;
  LockSets lock_sets_;
  FieldIndex index_;
  CodeCoverage coverage_;
  ContextSearch contexts_;
  // For code such as `if (q->lock) lock(q->lock);`. The failing thread's object has no lock if its
  // ring shows none wherever the code would hold that one.
  std::map<Name, bool> is_skipped_;
};

}  // namespace ptmon::locksets
