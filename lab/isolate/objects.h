// The heap blocks and static variables of one run.
#pragma once

#include <map>
#include <memory>

#include "analysis/symbols/binary.h"
#include "lab/model/run.h"

namespace ptmon::lab {

class Objects {
 public:
  explicit Objects(const Run& run) : run_(run) {}

  // The object that contains the address, after so many events. A freed block counts until its
  // memory is given out again.
  [[nodiscard]] std::optional<x86::Range> at(uint64_t address, uint32_t events) const;

  [[nodiscard]] bool is_on_a_stack(uint64_t address) const;
  [[nodiscard]] bool is_static_variable(uint64_t address) const;
  // Whether the address is in an object, a stack or a module.
  [[nodiscard]] bool is_memory(uint64_t address, uint32_t events) const;

 private:
  [[nodiscard]] const LoadedModule* module_at(uint64_t address) const;
  [[nodiscard]] symbols::Binary* binary_of(const LoadedModule& module) const;

  const Run& run_;
  mutable std::map<uint32_t, std::unique_ptr<symbols::Binary>> binaries_;
};

}  // namespace ptmon::lab
