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
#include "recovery/bounded.h"
#include "recovery/code.h"
#include "recovery/library.h"

namespace ptmon::recovery {

struct Callee {
  uint64_t address = 0;   // 0 if it is not known
  std::string_view name;  // of an import
  const Routine* routine = nullptr;
  bool is_standard = false;  // its callers were compiled for the System V convention

  [[nodiscard]] bool is_import() const { return !name.empty(); }
  [[nodiscard]] bool is_indirect() const { return address == 0 && !is_import(); }
};

// The lanes in which some convention passes or keeps a value.
inline constexpr x86::Lanes kCarrierLanes =
    x86::Lanes::all() - x86::Lanes::flags() - x86::Lanes::general(format::kRsp);

// The loader's lazy binding keeps the arguments, but not these.
inline constexpr x86::Lanes kClobberedByBinding =
    x86::Lanes::of(x86::bit(format::kR10) | x86::bit(format::kR11)) | x86::Lanes::flags();

// The defaults hold for any callee.
struct Convention {
  x86::Lanes reads = kCarrierLanes;  // it may read these
  x86::Lanes overwrites;             // it certainly writes these before it returns
  // It certainly returns with what a routine of the runtime has left in these, which is no result.
  x86::Lanes garbage;
  bool returns = true;
};

// The address of the word that a call or a jump goes through, or 0.
uint64_t slot_of(const x86::Instruction& transfer);
// The same for the PLT entry at `address`, or 0 if there is none.
uint64_t slot_behind(Code& code, uint64_t address);

class Callees {
 public:
  void reset(Code& code);

  // Of a call or a jump, through the PLT or the GOT.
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
