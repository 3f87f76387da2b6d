#include "analysis/x86/jump_table.h"

#include <algorithm>

#include <optional>

namespace ptmon::x86 {
namespace {

constexpr size_t kMostCases = 1024;
// Compilers may schedule a few other instructions between those of the jump.
constexpr size_t kLongestSequence = 6;

struct Table {
  uint64_t address = 0;
  bool is_relative = false;  // it holds distances of 32 bits from its start, and not addresses
};

// The address that an instruction names, as one that uses a table does.
std::optional<Table> table_named_by(const Instruction& instruction) {
  const MemoryOperand& operand = instruction.memory[0];
  const auto address = static_cast<uint64_t>(operand.displacement);
  if (instruction.operation == Operation::kLoadAddress && operand.is_absolute())
    return Table{address, true};
  if (operand.reads && operand.base == kNoReg && operand.index != kNoReg &&
      operand.scale == sizeof(uint64_t))
    return Table{address, false};
  return std::nullopt;
}

std::optional<Table> table_of(std::span<const Instruction> code, size_t jump) {
  if (code[jump].load() != nullptr) return table_named_by(code[jump]);
  const Reg target = code[jump].destination.reg;
  size_t last = jump;
  do {
    if (last == 0 || jump - last == kLongestSequence) return std::nullopt;
  } while ((code[--last].outputs & bit(target)) == 0);
  if (code[last].operation == Operation::kMove) return table_named_by(code[last]);
  if (code[last].operation != Operation::kAdd) return std::nullopt;
  // The table's address may have been loaded long before, outside a loop.
  for (size_t index = last; index-- > 0;) {
    if (code[index].destination.reg != code[last].source.reg) continue;
    if (const auto table = table_named_by(code[index]); table && table->is_relative) return table;
  }
  return std::nullopt;
}

}  // namespace

std::vector<uint64_t> jump_table_targets(const Image& image, std::span<const Instruction> code,
                                         size_t jump) {
  const std::optional<Table> table = table_of(code, jump);
  if (!table) return {};
  const size_t width = table->is_relative ? sizeof(int32_t) : sizeof(uint64_t);
  std::span<const std::byte> bytes = image.bytes_at(table->address);
  size_t length = std::min(bytes.size(), kMostCases * width);
  // The table ends where the function's next table begins, or at an entry that leads to no code.
  for (const Instruction& instruction : code) {
    if (const auto other = table_named_by(instruction); other && other->address > table->address)
      length = std::min(length, other->address - table->address);
  }
  std::vector<uint64_t> targets;
  for (bytes = bytes.first(length); bytes.size() >= width; bytes = bytes.subspan(width)) {
    const uint64_t target =
        table->is_relative
            ? table->address + static_cast<uint64_t>(read_at<int32_t>(bytes).value_or(0))
            : read_at<uint64_t>(bytes).value_or(0);
    if (!image.code_range_at(target)) break;
    targets.push_back(target);
  }
  std::ranges::sort(targets);
  targets.erase(std::unique(targets.begin(), targets.end()), targets.end());
  return targets;
}

}  // namespace ptmon::x86
