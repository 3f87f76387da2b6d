// The parameters and local variables of one function, with those of the functions inlined into it,
// in terms of its ValueGraph. DWARF says in which register or stack slot a variable lies at each
// address. Reading that is slow, so it is read once and turned around: from a value to the
// variables that hold it.
#pragma once

#include <span>
#include <unordered_map>
#include <vector>

#include "analysis/symbols/debug_info.h"
#include "analysis/x86/value_graph.h"

namespace ptmon::symbols {

class LocalVariables {
 public:
  // The instructions from `first` up to `end`.
  struct Stretch {
    x86::Function::Index first = 0;
    x86::Function::Index end = 0;

    [[nodiscard]] bool contains(x86::Function::Index index) const {
      return index >= first && index < end;
    }
  };

  // A pointer variable whose value is a node of the graph plus `offset`.
  struct Pointer {
    Dwarf_Die pointee;
    int64_t offset = 0;
    Stretch stretch;
  };

  // A variable that lies at `offset` from the stack pointer on entry.
  struct Slot {
    Dwarf_Die variable;
    Dwarf_Die type;
    int64_t offset = 0;
    uint64_t size = 0;
    Stretch stretch;
  };

  LocalVariables(DebugInfo& info, const x86::Function& function);

  [[nodiscard]] std::span<const Pointer> pointers_holding(x86::NodeId node) const;

  // The outermost variable that covers the offset at that instruction. Null if there is none.
  [[nodiscard]] const Slot* slot_at(int64_t offset, x86::Function::Index at) const;

 private:
  friend class LocalVariablesReader;

  std::unordered_map<x86::NodeId, std::vector<Pointer>> pointers_;
  std::vector<Slot> slots_;
};

}  // namespace ptmon::symbols
