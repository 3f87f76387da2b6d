// The summaries of a dump's modules, joined into a call graph. In a program that is too large for
// that, it has the functions that lie nearest to the failure.
#pragma once

#include <deque>
#include <set>

#include "analysis/locksets/summary.h"
#include "decoder/snapshot/snapshot.h"

namespace ptmon::locksets {

struct Routine;

// A statement of one routine.
struct StatementRef {
  const Routine* routine = nullptr;
  uint32_t index = 0;

  [[nodiscard]] const Statement& stmt() const;
  [[nodiscard]] uint64_t address() const;
};

// A function as it is loaded in this process.
struct Routine {
  const Summary* summary = nullptr;
  uint64_t bias = 0;
  std::vector<const Routine*> callees = {};  // by statement; null for no call, or an unknown one
  std::vector<StatementRef> callers = {};
  bool is_named_by_pointer = false;  // outside a vtable
  std::set<uint32_t> vtable_slots = {};

  [[nodiscard]] uint64_t entry() const { return bias + summary->entry; }
};

inline const Statement& StatementRef::stmt() const { return routine->summary->stmts[index]; }
inline uint64_t StatementRef::address() const { return routine->bias + stmt().address; }

class Program {
 public:
  // Summarizing this many instructions takes about three seconds.
  static constexpr size_t kMostInstructions = 600'000;

  // `near` are addresses of instructions that bear on the failure.
  Program(const decoder::Snapshot& snapshot, SummariesByBuild& summaries,
          const std::vector<uint64_t>& near, size_t most_instructions = kMostInstructions);

  [[nodiscard]] const std::deque<Routine>& routines() const { return routines_; }

  // Null if the address is in none of the routines.
  [[nodiscard]] const Routine* routine_at(uint64_t address) const;
  // The call that contains the address.
  [[nodiscard]] std::optional<StatementRef> call_at(uint64_t address) const;

  [[nodiscard]] std::string text_of(Name name) const;
  // Whether a global points to the lock, and no ring shows it in use. A library has such locks for
  // modes that may be switched off: `if (global_mutex) lock(global_mutex);`.
  [[nodiscard]] bool is_unused_lock(Name name) const { return unused_locks_.contains(name); }

 private:
  Routine* add(uint64_t entry);
  [[nodiscard]] Routine* with_entry(uint64_t entry) const;
  void add_nearest(const std::vector<uint64_t>& near, size_t most_instructions);
  [[nodiscard]] uint64_t target_of(const Routine& caller, const Statement& call) const;
  bool points_to_used_lock(uint64_t variable);
  void link_calls();
  void find_pointers_in_data(const decoder::Dump::Module& module);

  const decoder::Snapshot& snapshot_;
  SummariesByBuild& summaries_;
  std::deque<Routine> routines_;
  std::unordered_map<uint64_t, Routine*> by_entry_;
  std::vector<const decoder::Dump::Module*> modules_;
  std::map<uint64_t, bool> used_by_variable_;
  std::set<Name> unused_locks_;
  size_t instructions_ = 0;
};

}  // namespace ptmon::locksets
