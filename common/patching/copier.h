// Writes copies of instructions, which behave as the originals do. A copy of a call pushes the
// original's return address, so no stack ever refers to a copy, and exceptions unwind as before.
//
// This folder is the patcher that a hunt (lab/probes) and production (collector/probes) share. They
// differ in how control reaches a copy. A hunt replaces whole functions before the program runs. In
// production, where threads are running, only single instructions are replaced.
#pragma once

#include <vector>

#include "common/patching/assembler.h"
#include "common/patching/code_op.h"
#include "common/patching/pc_mapping.h"

namespace ptmon::x86 {

class Copier {
 public:
  // The instructions lie between `begin` and `end`. With a translator, the copies jump straight to
  // each other. With 0, they go back to the module.
  Copier(uint64_t begin, uint64_t end, Assembler& out, uint32_t translator);

  // Begins an instruction's copy. Control that is meant for the instruction arrives here.
  void begin(const CodeOp& op);
  // From here on the stack pointer is this much below the program's own.
  void mark(const CodeOp& op, int32_t depth) { mark_at(op.address, depth); }
  void mark_at(uint64_t address, int32_t depth);
  // `code` begins with the instruction's bytes.
  void copy(const CodeOp& op, std::span<const std::byte> code);
  // Goes on to whatever follows the instruction in the module.
  void leave_after(const CodeOp& op);
  // Points the jumps between copies at their targets. Call it once everything is copied.
  void link();

  // For each byte of the module's code, where its instruction's copy begins, or 0.
  [[nodiscard]] const std::vector<uint32_t>& copies() const { return copies_; }
  [[nodiscard]] const std::vector<PcMapping>& marks() const { return marks_; }

 private:
  struct Fixup {
    uint32_t end = 0;  // of the jump
    uint64_t target = 0;
  };

  void put_jump(Assembler::Bytes opcode, uint64_t target);
  void push_target(const CodeOp& op, int32_t depth);
  void copy_call(const CodeOp& op);
  void copy_indirect_call(const CodeOp& op);
  void copy_indirect_jump(const CodeOp& op);

  uint64_t begin_;
  std::span<const std::byte> bytes_;  // of the instruction that is being copied
  Assembler& out_;
  uint32_t translator_;
  std::vector<uint32_t> copies_;
  std::vector<PcMapping> marks_;
  std::vector<Fixup> fixups_;
};

}  // namespace ptmon::x86
