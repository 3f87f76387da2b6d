#include "analysis/x86/unwind_table.h"

#include <dwarf.h>
#include <elfutils/libdw.h>

#include <cstdlib>
#include <memory>
#include <span>
#include <vector>

namespace ptmon::x86 {
namespace {

using Expression = std::span<const Dwarf_Op>;
using Row = std::unique_ptr<Dwarf_Frame, decltype(&std::free)>;

Row row_at(Dwarf_CFI* table, uint64_t address) {
  Dwarf_Frame* row = nullptr;
  if (table == nullptr || dwarf_cfi_addrframe(table, address, &row) != 0) row = nullptr;
  return {row, &std::free};
}

Expression frame_address_rule(Dwarf_Frame* row) {
  Dwarf_Op* operations = nullptr;
  size_t count = 0;
  if (row == nullptr || dwarf_frame_cfa(row, &operations, &count) != 0) return {};
  return {operations, count};
}

std::optional<uint64_t> combine(uint8_t atom, uint64_t left, uint64_t right) {
  switch (atom) {
    case DW_OP_plus: return left + right;
    case DW_OP_minus: return left - right;
    case DW_OP_and: return left & right;
    case DW_OP_shl: return left << (right % 64);
    case DW_OP_ge: return static_cast<int64_t>(left) >= static_cast<int64_t>(right) ? 1 : 0;
    default: return std::nullopt;
  }
}

// libdw parses these expressions but does not run them. This covers what compilers, the PLT and
// the signal trampoline use.
class Evaluator {
 public:
  Evaluator(const format::Registers& registers, const ReadWord& read)
      : registers_(registers), read_(read) {}

  std::optional<uint64_t> run(Expression expression, uint64_t frame_address) {
    stack_.clear();
    for (const Dwarf_Op& operation : expression) {
      const auto value = apply(operation, frame_address);
      if (!value) return std::nullopt;
      stack_.push_back(*value);
    }
    return pop();
  }

 private:
  std::optional<uint64_t> pop() {
    if (stack_.empty()) return std::nullopt;
    const uint64_t top = stack_.back();
    stack_.pop_back();
    return top;
  }

  [[nodiscard]] std::optional<uint64_t> relative(uint64_t number, uint64_t offset) const {
    const auto base = registers_.get(static_cast<unsigned>(number));
    return base ? std::optional(*base + offset) : std::nullopt;
  }

  std::optional<uint64_t> apply(const Dwarf_Op& operation, uint64_t frame_address) {
    const uint8_t atom = operation.atom;
    if (atom >= DW_OP_lit0 && atom <= DW_OP_lit31) return atom - DW_OP_lit0;
    if (atom >= DW_OP_const1u && atom <= DW_OP_consts) return operation.number;
    if (atom >= DW_OP_breg0 && atom <= DW_OP_breg31)
      return relative(atom - DW_OP_breg0, operation.number);
    if (atom == DW_OP_bregx) return relative(operation.number, operation.number2);
    if (atom == DW_OP_regx) return relative(operation.number, 0);
    if (atom == DW_OP_call_frame_cfa) return frame_address;
    const auto top = pop();
    if (!top || atom == DW_OP_stack_value) return top;
    if (atom == DW_OP_plus_uconst) return *top + operation.number;
    if (atom == DW_OP_deref) return read_(*top);
    const auto below = pop();
    return below ? combine(atom, *below, *top) : std::nullopt;
  }

  const format::Registers& registers_;
  const ReadWord& read_;
  std::vector<uint64_t> stack_;
};

}  // namespace

UnwindTable::UnwindTable(Elf* elf) : table_(dwarf_getcfi_elf(elf)) {}

UnwindTable::~UnwindTable() {
  if (table_ != nullptr) dwarf_cfi_end(table_);
}

std::optional<FrameBase> UnwindTable::frame_base(uint64_t address) const {
  const Row row = row_at(table_, address);
  const Expression rule = frame_address_rule(row.get());
  if (rule.size() != 1 || rule[0].atom != DW_OP_bregx || rule[0].number >= kGeneralCount) {
    return std::nullopt;
  }
  return FrameBase{static_cast<Reg>(rule[0].number), static_cast<int64_t>(rule[0].number2)};
}

std::optional<Frame> UnwindTable::caller(uint64_t address, const format::Registers& registers,
                                         const ReadWord& read) const {
  const Row row = row_at(table_, address);
  Evaluator evaluator(registers, read);
  const auto frame_address = evaluator.run(frame_address_rule(row.get()), 0);
  if (!frame_address) return std::nullopt;

  Frame caller;
  dwarf_frame_info(row.get(), nullptr, nullptr, &caller.interrupted);
  for (Reg number = 0; number < format::kRegisterCount; ++number) {
    std::array<Dwarf_Op, 3> storage{};
    Dwarf_Op* operations = nullptr;
    size_t count = 0;
    if (dwarf_frame_register(row.get(), number, storage.data(), &operations, &count) != 0) continue;
    std::optional<uint64_t> value;
    if (count > 0) {
      value = evaluator.run({operations, count}, *frame_address);
      const uint8_t last = operations[count - 1].atom;
      if (value && last != DW_OP_stack_value && last != DW_OP_regx) value = read(*value);
    } else if (number < kGeneralCount && (kCalleeSaved & bit(number)) != 0) {
      value = registers.get(number);
    }
    if (value) caller.registers.set(number, *value);
  }
  if (!caller.interrupted) caller.registers.set(format::kRsp, *frame_address);
  return caller.registers.has(format::kRip) ? std::optional(caller) : std::nullopt;
}

}  // namespace ptmon::x86
