// Memory for one module's stubs, within reach of a 32-bit jump from all of the module. It is never
// unmapped or reused, since a thread may be stopped inside a stub for any length of time.
//
// Every jump from the module leads to a gate, `jmp *slot`. Each address in the module has one slot,
// so a later plan gives it another stub by a plain store.
#pragma once

#include <map>
#include <optional>
#include <set>

#include "collector/probes/code_pages.h"

namespace ptmon::collector {

class Arena {
 public:
  // Nothing if no addresses are free near the module.
  static std::optional<Arena> near(uintptr_t module_begin, uintptr_t module_end);

  // The word that holds the address of ptmon_probe_entry.
  [[nodiscard]] uintptr_t entry_slot() const { return begin_; }

  // Where the next code will lie.
  [[nodiscard]] uintptr_t here() const { return next_code_; }
  // Whether a stub, its gate and its slot will fit.
  [[nodiscard]] bool has_room() const;
  void put(std::vector<uint8_t> code);

  // The five bytes of a jump from `from` to the gate of `address`.
  std::vector<uint8_t> put_jump(uintptr_t from, uintptr_t address);

  // Seven bytes for the instruction at `from` that are two jumps at once. The first leads to that
  // instruction's own gate, and the one that begins at its third byte to the gate of `address`:
  //
  //   e9 aa e9 cc dd xx yy    The jumps' distances are ddcce9aa and yyxxddcc.
  //
  // Those fix the low 16 bits of both gates' addresses, so the gates lie in a large, sparse area.
  // The result is empty if all such places are taken.
  std::vector<uint8_t> put_shared_jump(uintptr_t from, uintptr_t address);

  // Makes all that has been put executable. Returns 0 or an error number.
  int commit();
  // Call it after commit.
  void lead_to(uintptr_t address, uintptr_t stub);

 private:
  explicit Arena(uintptr_t begin);

  uintptr_t slot_of(uintptr_t address);
  void put_gate(uintptr_t gate, uintptr_t address);
  [[nodiscard]] bool is_free_for_gate(uintptr_t place) const;

  uintptr_t begin_;
  uintptr_t next_code_;
  std::map<uintptr_t, uintptr_t> slots_;  // by address in the module
  std::map<uintptr_t, uintptr_t> gates_;  // likewise
  std::set<uintptr_t> sparse_gates_;
  std::vector<CodeEdit> pending_;
};

}  // namespace ptmon::collector
