// Every access in the code to each field. A routine such as a method of std::map knows its
// parameter by none of the program's types. So `cache->items.clear()` counts as a write to
// `Cache::items` at the call.
#pragma once

#include "localizer/inference/locksets/lock_sets.h"

namespace ptmon::locksets {

struct FieldAccess {
  StatementRef stmt;
  const Pointer* pointer = nullptr;
  bool writes = false;
  bool is_atomic = false;
  uint64_t instruction = 0;  // the load or the store itself, which may lie in a callee
};

// By the name of the field. The accesses that lie nearest to the failure come first.
using FieldIndex = std::unordered_map<Name, std::vector<FieldAccess>>;

FieldIndex index_fields(const Program& program, LockSets& lock_sets);

}  // namespace ptmon::locksets
