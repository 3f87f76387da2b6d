#include "recovery/frame_rule.h"

#include "recovery/frame_index.h"

namespace ptmon::recovery {
namespace {

// libgcc keeps this layout frozen for programs that were built before GCC 3.
struct LibgccFrame {
  static constexpr size_t kColumns = 18;
  enum How : char { kUnsaved, kAtOffset };

  void* cfa;
  void* exception_data;
  long cfa_offset;
  long argument_bytes;
  std::array<long, kColumns> offsets;
  unsigned short cfa_register;
  unsigned short return_column;
  std::array<How, kColumns> how;
};

}  // namespace

extern "C" LibgccFrame* libgcc_frame_at(void* address,
                                        LibgccFrame* frame) __asm__("__frame_state_for");

std::optional<FrameRule> frame_rule_at(Code& code, uint64_t address) {
  LibgccFrame frame{};
  // Without an entry, libgcc would read the code to see whether it is a signal's trampoline.
  if (!range_at(code, address) ||
      libgcc_frame_at(reinterpret_cast<void*>(address), &frame) == nullptr ||
      frame.cfa_register >= x86::kGeneralCount) {
    return std::nullopt;
  }
  FrameRule rule{{static_cast<x86::Reg>(frame.cfa_register), frame.cfa_offset}};
  for (size_t column = 0; column < rule.saved_at.size(); ++column) {
    if (frame.how[column] == LibgccFrame::kUnsaved) continue;
    if (frame.how[column] != LibgccFrame::kAtOffset) return std::nullopt;
    rule.saved_at[column] = static_cast<int32_t>(frame.offsets[column]);
  }
  return rule;
}

bool unwind_one_frame(Code& code, Machine& machine, uint64_t address,
                      format::Registers& registers) {
  const auto rule = frame_rule_at(code, address);
  if (!rule || !registers.has(rule->base.reg) || rule->saved_at[format::kRip] == 0) return false;
  const uint64_t base = registers.values[rule->base.reg] + static_cast<uint64_t>(rule->base.offset);
  if (base <= registers.sp()) return false;
  for (unsigned number = 0; number < format::kRegisterCount; ++number) {
    if (rule->saved_at[number] == 0) continue;
    const auto value = machine.load(base + static_cast<uint64_t>(rule->saved_at[number]), 8);
    if (!value) return false;
    registers.set(number, *value);
  }
  registers.set(format::kRsp, base);
  return true;
}

}  // namespace ptmon::recovery
