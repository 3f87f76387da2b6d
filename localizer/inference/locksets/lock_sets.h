// Which locks a routine has taken or released at each of its statements, through the wrappers that
// it calls. It is one pass over the blocks in reverse postorder. Where two paths meet, the one that
// touched a lock last decides. So `if (c) lock(m); n++; if (c) unlock(m);` holds `m` at `n++`, and
// not after.
#pragma once

#include "localizer/inference/locksets/program.h"

namespace ptmon::locksets {

struct Lock {
  static constexpr uint8_t kNoParameter = UINT8_MAX;

  Name name = kNoName;               // without one, it may be any lock
  uint8_t parameter = kNoParameter;  // the one that points to it; a caller may know its name
  bool is_pointed_to = false;        // see Pointer
  bool is_shared = false;
  // On the path where `if (m) lock(m);` finds no lock. That is as good as holding it.
  bool is_absent = false;
  bool guards_first_use = false;  // it is the compiler's, around `static T x = make();`

  [[nodiscard]] bool is_known_exactly() const { return name != kNoName && !is_pointed_to; }
  [[nodiscard]] bool is(const Lock& other) const {
    return name == other.name && parameter == other.parameter;
  }
};

// Inside `acquire(Mutex* m)` a lock is only a parameter. This names it as that call does.
Lock in_callers_terms(const Lock& lock, const Statement& call);

// The change since the routine was entered.
class LockState {
 public:
  [[nodiscard]] std::vector<Lock> held() const { return with_balance(1); }
  // Those that its caller must have held.
  [[nodiscard]] std::vector<Lock> released() const { return with_balance(-1); }

  // `when` orders the statements of the routine.
  void acquire(const Lock& lock, uint32_t when);
  void release(const Lock& lock, uint32_t when);
  void merge(const LockState& other);

 private:
  struct Entry {
    Lock lock;
    int balance;
    uint32_t when;
  };

  [[nodiscard]] std::vector<Lock> with_balance(int balance) const;
  Entry* find(const Lock& lock);

  std::vector<Entry> entries_;
};

class LockSets {
 public:
  // What a call of a routine does, with all that it calls.
  struct Effect {
    std::vector<Lock> acquired;  // and still held when it returns
    std::vector<Lock> released;
    std::set<Name> taken;     // at some time
    std::set<Name> expected;  // released before they are taken, so the caller holds them
  };

  LockState before(const Routine& routine, uint64_t address_in_file);
  LockState before(StatementRef stmt);
  const Effect& effect_of(const Routine& routine);

 private:
  struct Analysis {
    std::vector<LockState> block_entries;
    Effect effect;
  };

  const Analysis& analyse(const Routine& routine);
  std::optional<Lock> lock_skipped_after(const Routine& routine, uint32_t block, uint32_t next);
  void apply(StatementRef call, LockState& state, Effect* effect);

  std::unordered_map<const Routine*, Analysis> analyses_;
  int depth_ = 0;
};

}  // namespace ptmon::locksets
