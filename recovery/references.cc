#include "recovery/references.h"

#include <algorithm>

#include "recovery/dynamic_section.h"

namespace ptmon::recovery {
namespace {

// Reading this much code takes some tens of milliseconds.
constexpr size_t kMostCodeBytes = 32UL << 20;

constexpr uint8_t kCall = 0xe8;
constexpr uint8_t kShortJump = 0xeb;
constexpr uint8_t kShortBranches = 0x70;

// Every byte is tried as the start of an operand, so a match may be chance, but none is missed.
// `target` counts from the first byte.
bool may_refer_to(std::span<const std::byte> code, uint64_t target) {
  for (size_t at = 1; at + sizeof(uint32_t) <= code.size(); ++at) {
    const auto distance = static_cast<uint32_t>(target - at - sizeof(uint32_t));
    if (x86::read_at<uint32_t>(code, at) == distance && code[at - 1] != std::byte{kCall}) {
      return true;
    }
  }
  for (int distance = INT8_MIN; distance <= INT8_MAX; ++distance) {
    const uint64_t end = target - static_cast<uint64_t>(distance);
    if (end < 2 || end > code.size() || static_cast<int8_t>(code[end - 1]) != distance) continue;
    const auto opcode = static_cast<uint8_t>(code[end - 2]);
    if (opcode == kShortJump || (opcode & 0xf0) == kShortBranches) return true;
  }
  return false;
}

}  // namespace

bool is_only_called(Code& code, uint64_t entry) {
  if (DynamicSection(code, entry).may_publish(entry)) return false;
  for (const std::span<const Code::Patch> list : code.patches()) {
    for (const Code::Patch& patch : list) {
      if (may_refer_to(patch.original, entry - patch.address)) return false;
    }
  }
  const Code::Layout layout = code.layout_of(entry);
  return std::ranges::none_of(layout.segments, [&](const Elf64_Phdr& segment) {
    if (segment.p_type != PT_LOAD || (segment.p_flags & PF_X) == 0) return false;
    const uint64_t begin = layout.bias + segment.p_vaddr;
    const auto bytes = code.bytes_at(begin);
    return bytes.size() < segment.p_filesz || bytes.size() > kMostCodeBytes ||
           may_refer_to(bytes, entry - begin);
  });
}

}  // namespace ptmon::recovery
