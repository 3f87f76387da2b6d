// A module's code as the rewriter needs it: every instruction, the sites among them, and the
// places where control can arrive from outside. Addresses are those in the file.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "analysis/x86/image.h"
#include "common/patching/code_op.h"
#include "lab/protocol/patch.h"

namespace ptmon::lab {

using x86::CodeOp;

struct CodeSite {
  uint64_t address = 0;
  patch::Site record;  // without its key and position
  bool is_in_frame = false;
};

// A function, or a part that the compiler split off. It moves whole or not at all.
struct Routine {
  x86::Range range;
  uint64_t padding_end = 0;
  uint32_t first_op = 0;
  uint32_t op_count = 0;
  bool has_computed_jump = false;
};

struct ModuleCode {
  // All in order of address.
  std::vector<CodeOp> ops;
  std::vector<Routine> routines;
  std::vector<CodeSite> sites;
  std::vector<uint64_t> entries;  // starts, return sites, landing pads, targets of other routines

  x86::Range extent;
  uint64_t bytes_left_out = 0;  // without known bounds, or with data among the instructions

  [[nodiscard]] std::span<const CodeOp> ops_of(const Routine& routine) const {
    return std::span(ops).subspan(routine.first_op, routine.op_count);
  }
  [[nodiscard]] const CodeOp* op_at(uint64_t address) const;
  // Whether the status flags, as they are before the instruction, may still be read.
  [[nodiscard]] bool needs_flags(const CodeOp& op) const;
};

ModuleCode read_module_code(const x86::Image& image);

}  // namespace ptmon::lab
