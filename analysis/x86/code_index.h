// Questions about all of a module's code. Each takes one pass over it, when first asked.
#pragma once

#include <optional>
#include <span>
#include <vector>

#include "analysis/x86/image.h"

namespace ptmon::x86 {

class CodeIndex {
 public:
  struct Store {
    uint64_t instruction;
    MemoryOperand operand;
  };

  explicit CodeIndex(const Image& image) : image_(image) {}

  // The direct calls and long jumps to anywhere in `range`, from outside it.
  [[nodiscard]] std::vector<Instruction> transfers_into(Range range);

  // Every store but those to a function's own frame and to thread-local storage.
  [[nodiscard]] std::span<const Store> stores();

 private:
  struct Transfer {
    uint64_t target;
    uint64_t end;
  };

  void find_possible_transfers();

  const Image& image_;
  std::optional<std::vector<Transfer>> transfers_;
  std::optional<std::vector<Store>> stores_;
};

}  // namespace ptmon::x86
