// Where calls lead, and what a callee that is not analysed in full does with the registers.
//
// What the ABI lets a callee clobber proves nothing. mcount, a TLS descriptor, ms_abi, preserve_all
// and GCC's -fipa-ra all keep more registers than it demands, and their callers rely on that. Other
// conventions pass arguments and results in more registers. So a callee is taken to read every
// register and to keep every register, except as far as its code shows otherwise, or it belongs to
// the C or C++ runtime, whose headers bind every caller to the System V convention.
#pragma once

#include <string_view>

#include "common/binary/effects.h"
#include "common/binary/library_calls.h"
#include "recovery/bounded.h"
#include "recovery/code.h"

namespace ptmon::recovery {

using Role = x86::RetryRole;
using Routine = x86::LibraryCall;
using x86::kCheckRoutine;

struct Callee {
  uint64_t address = 0;              // 0 if it is not known
  std::string_view name;             // of an import
  const Routine* routine = nullptr;  // only if it is the runtime's own, and its role is not kOpaque
  bool is_standard = false;          // its callers were compiled for the System V convention

  [[nodiscard]] Role role() const { return routine != nullptr ? routine->role : Role::kOpaque; }
  [[nodiscard]] bool is_import() const { return !name.empty(); }
  [[nodiscard]] bool is_indirect() const { return address == 0 && !is_import(); }
};

// The lanes in which some convention passes or keeps a value.
inline constexpr x86::Lanes kCarrierLanes =
    x86::Lanes::all() - x86::Lanes::flags() - x86::Lanes::general(format::kRsp);

// The loader's lazy binding keeps the arguments, but not these.
inline constexpr x86::Lanes kClobberedByBinding =
    x86::Lanes::of(x86::bit(format::kR10) | x86::bit(format::kR11)) | x86::Lanes::flags();

// What a callee does with the registers. The defaults hold for any callee.
struct Convention {
  x86::Lanes reads = kCarrierLanes;  // it may read these
  x86::Lanes overwrites;             // it certainly writes these before it returns
  // These certainly hold neither a result nor a kept value, since a routine of the runtime has
  // clobbered them.
  x86::Lanes garbage;
  bool returns = true;
};

class Callees {
 public:
  void reset(Code& code);

  // The target of a call or a jump, through the PLT or the GOT.
  Callee target_of(const x86::Instruction& transfer);

  Convention convention_of(const Callee& callee) { return convention_at_depth(callee, 0); }

  // The scratch lanes that the code at these return addresses, innermost first, may read: as
  // results, or as values that it expects its callee to have kept.
  x86::Lanes read_after_return(std::span<const uint64_t> return_addresses, bool ends_in_runtime);

 private:
  Callee import_in(uint64_t slot);
  Callee callee_at(uint64_t address);
  Convention convention_at_depth(const Callee& callee, unsigned depth);
  Convention scan(uint64_t start, unsigned depth);

  Code* code_ = nullptr;
  AddressMap<Callee, 4096> callees_;
  AddressMap<Convention, 4096> conventions_;
  size_t instructions_left_ = 0;
};

}  // namespace ptmon::recovery
