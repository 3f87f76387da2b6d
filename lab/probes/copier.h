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

  // Control that is meant for the instruction arrives here.
  void begin(const Op& op);
  // From here on the stack pointer is this much below the program's own.
  void mark(const Op& op, int32_t depth);
  void copy(const Op& op);
  // Goes on to whatever follows the instruction in the module.
  void leave_after(const Op& op);
  // Once everything is copied.
  void link();

  // For each byte of the module's code, where its instruction's copy begins, or 0.
  [[nodiscard]] const std::vector<uint32_t>& copies() const { return copies_; }
  [[nodiscard]] const std::vector<patch::Mark>& marks() const { return marks_; }

 private:
  struct Link {
    uint32_t end = 0;  // of the jump
    uint64_t target = 0;
  };

  void mark_at(uint64_t address, int32_t depth);
  void put_jump(Assembler::Bytes opcode, uint64_t target);
  void push_target(const Op& op, int32_t depth);
  void copy_call(const Op& op);
  void copy_indirect_call(const Op& op);
  void copy_indirect_jump(const Op& op);

  const x86::Image& image_;
  x86::Range extent_;
  Assembler& out_;
  uint32_t translator_;
  std::vector<uint32_t> copies_;
  std::vector<patch::Mark> marks_;
  std::vector<Link> links_;
};

}  // namespace ptmon::lab
