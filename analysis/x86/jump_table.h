// Reads the tables through which compilers let a switch jump to its cases.
#pragma once

#include <span>
#include <vector>

#include "analysis/x86/image.h"

namespace ptmon::x86 {

// The addresses to which the indirect jump `code[jump]` may lead. `code` is a whole function, in
// the order of addresses. The result is empty if no table is found. A table does not state its
// length, so the result may have a few addresses too many.
std::vector<uint64_t> jump_table_targets(const Image& image, std::span<const Instruction> code,
                                         size_t jump);

}  // namespace ptmon::x86
