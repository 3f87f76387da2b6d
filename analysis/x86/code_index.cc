#include "analysis/x86/code_index.h"

#include <algorithm>

namespace ptmon::x86 {

// Looks for the opcodes of calls and jumps at every byte, which is far quicker than decoding. Some
// matches are inside other instructions, and transfers_into weeds those out.
void CodeIndex::find_possible_transfers() {
  std::vector<Transfer>& transfers = transfers_.emplace();
  for (const Range& range : image_.code_ranges()) {
    auto code = image_.bytes_at(range.begin);
    code = code.first(std::min<size_t>(code.size(), range.end - range.begin));
    for (size_t i = 1; i + 4 <= code.size(); ++i) {
      const auto opcode = static_cast<uint8_t>(code[i - 1]);
      const bool is_branch = (opcode & 0xf0) == 0x80 && i > 1 && code[i - 2] == std::byte{0x0f};
      if (opcode != 0xe8 && opcode != 0xe9 && !is_branch) continue;

      const uint64_t end = range.begin + i + 4;
      const uint64_t target = end + static_cast<uint64_t>(read_at<int32_t>(code, i).value_or(0));
      if (!range.contains(target) && image_.is_code(target)) transfers.push_back({target, end});
    }
  }
  std::ranges::stable_sort(transfers, {}, &Transfer::target);
}

std::vector<Instruction> CodeIndex::transfers_into(Range range) {
  if (!transfers_) find_possible_transfers();
  std::vector<Instruction> found;
  auto transfer = std::ranges::lower_bound(*transfers_, range.begin, {}, &Transfer::target);
  for (; transfer != transfers_->end() && transfer->target < range.end; ++transfer) {
    const auto source = image_.code_range_at(transfer->end - 1);
    auto instruction = source ? image_.instruction_at(source->begin) : std::nullopt;
    while (instruction && instruction->end() < transfer->end)
      instruction = image_.instruction_at(instruction->end());
    if (instruction && instruction->end() == transfer->end &&
        instruction->target == transfer->target) {
      found.push_back(*instruction);
    }
  }
  return found;
}

std::span<const CodeIndex::Store> CodeIndex::stores() {
  if (stores_) return *stores_;
  std::vector<Store>& stores = stores_.emplace();
  for (const Range& range : image_.code_ranges()) {
    for (auto next = image_.instruction_at(range.begin); next && next->address < range.end;
         next = image_.instruction_at(next->end())) {
      const MemoryOperand* store = next->store();
      if (store != nullptr && store->base != format::kRsp && !store->thread_local_storage &&
          !(store->base == format::kRbp && store->displacement < 0)) {
        stores.push_back({next->address, *store});
      }
    }
  }
  return stores;
}

}  // namespace ptmon::x86
