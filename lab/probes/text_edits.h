// The changes to a module's own code, which lead control into the copies.
#pragma once

#include <span>
#include <vector>

#include "lab/probes/module_code.h"

namespace ptmon::lab {

struct TextEdit {
  uint64_t address = 0;
  std::vector<uint8_t> bytes;
};

struct TextEdits {
  std::vector<TextEdit> edits;
  size_t trapped_entries = 0;
};

// Fills the moved routines with traps, and puts a jump at each entry that has room before the
// next. `copies` is as the Copier gives it, and `distance` where the patch begins.
TextEdits redirect_routines(const x86::Image& image, const ModuleCode& code,
                            std::span<const Routine> moved, std::span<const uint32_t> copies,
                            int64_t distance);

}  // namespace ptmon::lab
