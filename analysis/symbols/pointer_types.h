// Works out what the pointers of one function point to. Either a source variable holds the same
// value, or the pointer was derived from something whose type is known.
#pragma once

#include <optional>

#include "analysis/symbols/binary.h"
#include "analysis/symbols/local_variables.h"
#include "analysis/symbols/types.h"

namespace ptmon::symbols {

// `address` and `user`, an instruction that accesses it, are addresses in the file.
std::optional<TypedPlace> global_place(Binary& binary, uint64_t address, uint64_t user);

class PointerTypes {
 public:
  // All three must outlive it.
  PointerTypes(Binary& binary, DebugInfo& info, const x86::Function& function)
      : binary_(binary), info_(info), function_(function), locals_(info, function) {}

  // Where the pointer leads, as the instruction `at` sees it.
  std::optional<TypedPlace> place_of(x86::Value pointer, x86::Function::Index at, int depth = 0);

 private:
  [[nodiscard]] int quality(const TypedPlace& place) const;
  [[nodiscard]] std::optional<TypedPlace> held_by_variable(x86::Value pointer,
                                                           x86::Function::Index at) const;
  std::optional<TypedPlace> derived(x86::Value pointer, x86::Function::Index at, int depth);

  Binary& binary_;
  DebugInfo& info_;
  const x86::Function& function_;
  LocalVariables locals_;
};

}  // namespace ptmon::symbols
