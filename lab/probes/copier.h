// Writes copies of instructions, which behave as the originals do and push their return addresses.
#pragma once

#include <vector>

#include "lab/probes/assembler.h"
#include "lab/probes/module_code.h"

namespace ptmon::lab {

class Copier {
 public:
  // With a translator, the copies jump straight to each other. With 0, they go back to the module.
  Copier(const x86::Image& image, const ModuleCode& code, Assembler& out, uint32_t translator);

  // Begins an instruction's copy. Control that is meant for the instruction arrives here.
  void begin(const CodeOp& op);
  // From here on the stack pointer is this much below the program's own.
  void mark(const CodeOp& op, int32_t depth);
  void copy(const CodeOp& op);
  // Goes on to whatever follows the instruction in the module.
  void leave_after(const CodeOp& op);
  // Points the jumps between copies at their targets. Call it once everything is copied.
  void link();

  // For each byte of the module's code, where its instruction's copy begins, or 0.
  [[nodiscard]] const std::vector<uint32_t>& copies() const { return copies_; }
  [[nodiscard]] const std::vector<patch::PcMapping>& marks() const { return marks_; }

 private:
  struct Fixup {
    uint32_t end = 0;  // of the jump
    uint64_t target = 0;
  };

  void mark_at(uint64_t address, int32_t depth);
  void put_jump(Assembler::Bytes opcode, uint64_t target);
  void push_target(const CodeOp& op, int32_t depth);
  void copy_call(const CodeOp& op);
  void copy_indirect_call(const CodeOp& op);
  void copy_indirect_jump(const CodeOp& op);

  const x86::Image& image_;
  x86::Range extent_;
  Assembler& out_;
  uint32_t translator_;
  std::vector<uint32_t> copies_;
  std::vector<patch::PcMapping> marks_;
  std::vector<Fixup> fixups_;
};

}  // namespace ptmon::lab
