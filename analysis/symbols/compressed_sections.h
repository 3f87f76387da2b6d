// Debug sections that the linker or objcopy has compressed. libdw passes over any that it cannot
// decompress without a word, and libelf knows zstd only from 0.189 on, and only if built with it.
#pragma once

#include <memory>
#include <string>
#include <vector>

struct Elf;

namespace ptmon::symbols {

struct DecompressedSections {
  // The Elf now points into these, so they must outlive each use of its debug information.
  std::vector<std::unique_ptr<std::byte[]>> contents;
  // Why a section stays compressed, such as ".debug_info is damaged (...)". Empty if none does.
  std::string problem;
};

// Changes the Elf in memory, never its file. It stops at the first problem.
DecompressedSections decompress_debug_sections(Elf* elf);

}  // namespace ptmon::symbols
