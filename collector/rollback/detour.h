// Sends the callers of a program's own assertion function to the monitor first. A jump at its entry
// costs nothing until it is called, and unlike a breakpoint it needs no signal to be open.
#pragma once

#include <cstdint>
#include <string_view>

#include "recovery/bodies.h"
#include "recovery/loaded_code.h"

namespace ptmon::collector {

// The start of a page of code near the function. The code there pushes the page's address and jumps
// to the trap.
struct Detour {
  static constexpr size_t kEntryOffset = 32;
  static constexpr size_t kOnwardOffset = 64;

  uint64_t function;
  uint64_t trap;

  // Runs the instructions that the jump has displaced, and then the rest of the function.
  [[nodiscard]] uint64_t onward() const { return reinterpret_cast<uint64_t>(this) + kOnwardOffset; }
};

bool has_detour(recovery::LoadedCode& code, uint64_t function);

// For a user of the workspace. Returns why it could not, or nothing.
std::string_view install_detour(recovery::LoadedCode& code, const recovery::Body& function);

}  // namespace ptmon::collector
