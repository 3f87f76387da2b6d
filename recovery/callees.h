// Where calls lead, and what a callee that is not analysed in full does with the registers.
#pragma once

#include <string_view>

#include "common/x86/effects.h"
#include "recovery/bounded.h"
#include "recovery/code.h"
#include "recovery/library.h"

namespace ptmon::recovery {

struct Callee {
  uint64_t address = 0;   // 0 if it is not known
  std::string_view name;  // of an import
  const Routine* routine = nullptr;

  [[nodiscard]] bool is_import() const { return !name.empty(); }
  [[nodiscard]] bool is_indirect() const { return address == 0 && !is_import(); }
};

struct Convention {
  x86::Lanes reads = x86::kArgumentLanes;
  // What no caller can expect to survive. GCC keeps values in scratch registers across a call if it
  // has seen that the callee leaves them alone, so for a direct call this takes evidence.
  x86::Lanes spoils;
  bool returns = true;
};

class Callees {
 public:
  void reset(Code& code);

  // Of a call or a jump, through the PLT or the GOT.
  Callee target_of(const x86::Instruction& transfer);

  Convention convention_of(const Callee& callee) { return convention_at_depth(callee, 0); }

  // Which results the code at these return addresses, innermost first, may read. `undefined` is
  // what the call has spoiled.
  x86::Lanes results_read_at(std::span<const uint64_t> return_addresses, bool ends_in_runtime,
                             const x86::Lanes& undefined);

 private:
  struct Scan {
    Convention convention;
    x86::Lanes unwritten_at_return;
  };

  Callee import_in(uint64_t slot);
  Callee callee_at(uint64_t address);
  Convention convention_at_depth(const Callee& callee, unsigned depth);
  Scan scan(uint64_t start, unsigned depth, const x86::Lanes& undefined = {});

  Code* code_ = nullptr;
  AddressMap<Callee, 4096> callees_;
  AddressMap<Convention, 4096> conventions_;
  size_t instructions_left_ = 0;
};

}  // namespace ptmon::recovery
