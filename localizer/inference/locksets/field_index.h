// Every access in the code to each field. A routine that knows its parameter by no type of the
// program's, as a method of std::map does, is taken to access the field that its caller gives it.
#pragma once

#include <array>

#include "localizer/inference/locksets/lock_sets.h"

namespace ptmon::locksets {

struct FieldAccess {
  StepRef step;
  const Pointer* pointer = nullptr;
  bool writes = false;
  bool is_atomic = false;
  uint64_t instruction = 0;  // the load or the store itself, which may lie in a callee
};

class FieldIndex {
 public:
  FieldIndex(const Program& program, LockSets& lock_sets);

  // Those nearest to the failure come first.
  [[nodiscard]] std::span<const FieldAccess> accesses_to(Name field) const;

 private:
  // The first byte behind a parameter that is read, or written.
  struct Touch {
    int32_t offset = INT32_MAX;
    uint64_t instruction = 0;
    bool is_atomic = false;
  };
  using Touches = std::array<std::array<Touch, 2>, 4>;  // by parameter, and then by `writes`

  const Touches& touches_of(const Routine& routine, int depth);
  Touches touches_by(StepRef step, int depth);

  LockSets& lock_sets_;
  std::unordered_map<const Routine*, Touches> touches_;
  std::unordered_map<Name, std::vector<FieldAccess>> by_field_;
};

}  // namespace ptmon::locksets
