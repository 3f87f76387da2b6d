#include "analysis/x86/function.h"

#include <algorithm>
#include <set>

#include "analysis/x86/code_index.h"
#include "analysis/x86/jump_table.h"
#include "analysis/x86/unwind_table.h"
#include "analysis/x86/value_graph.h"
#include "common/binary/library_calls.h"

namespace ptmon::x86 {
namespace {

constexpr size_t kMostInstructions = 200'000;
constexpr Function::BlockId kNoBlock = UINT32_MAX;

// Looks only at the callee's own instructions, so that building one function builds no other.
bool call_returns(const Image& image, const Instruction& call) {
  if (const std::string_view import = image.import_reached_by(call); !import.empty()) {
    return !never_returns(effect_of(import));
  }
  constexpr uint64_t kLongestFatalRoutine = 1024;
  const auto callee = call.target != 0 ? image.code_range_at(call.target) : std::nullopt;
  if (!callee || callee->end - callee->begin > kLongestFatalRoutine) return true;
  for (uint64_t address = callee->begin; address < callee->end;) {
    const auto instruction = image.instruction_at(address);
    if (!instruction || instruction->flow == Flow::kReturn) return true;
    const bool jumps = instruction->flow == Flow::kJump || instruction->flow == Flow::kBranch;
    if (jumps && !callee->contains(instruction->target)) return true;
    address = instruction->end();
  }
  return false;
}

}  // namespace

Function::Function(const Image& image, uint64_t entry) : image_(image), entry_(entry) {
  decode_ranges();
  for (const Instruction& instruction : instructions_)
    is_tail_call_.push_back(leaves_function(instruction));
  split_blocks();
  link_blocks();
  rank_blocks();
}

Function::~Function() = default;

bool Function::leaves_function(const Instruction& instruction) const {
  if (instruction.flow != Flow::kJump && instruction.flow != Flow::kBranch) return false;
  if (!image_.import_reached_by(instruction).empty()) return true;
  if (instruction.target != 0) {
    return instruction.target != entry_ && image_.starts_function(instruction.target);
  }
  // An indirect jump is a switch if it indexes a table, or if the frame is still set up.
  if (image_.unwind_table().frame_base(instruction.address) != kNoFrame) return false;
  const MemoryOperand* table = instruction.load();
  if (table != nullptr) return table->index == kNoReg;
  const auto before = index_at(instruction.address - 1);
  return !before || instructions_[*before].operation != Operation::kAdd;
}

// Compilers put no data among x86-64 code, so a linear sweep of each range is exact.
void Function::decode_ranges() {
  std::set<uint64_t> seen;
  std::vector<uint64_t> pending{entry_};
  while (!pending.empty() && instructions_.size() < kMostInstructions) {
    const auto range = image_.code_range_at(pending.back());
    pending.pop_back();
    if (!range || !seen.insert(range->begin).second) continue;
    for (uint64_t address = range->begin; address < range->end;) {
      const auto instruction = image_.instruction_at(address);
      if (!instruction) break;
      instructions_.push_back(*instruction);
      address = instruction->end();
      if (instruction->flow != Flow::kCall && instruction->target != 0 &&
          !range->contains(instruction->target) && !leaves_function(*instruction)) {
        pending.push_back(instruction->target);
      }
      // Only a jump table may lead to the cold part, as for `case kClosed: abort();`.
      if (instruction->flow == Flow::kJump && instruction->target == 0 && range->begin == entry_)
        pending.push_back(image_.cold_part_of(entry_));
    }
  }
  std::ranges::sort(instructions_, {}, &Instruction::address);
}

std::optional<Function::Index> Function::index_at(uint64_t address) const {
  const auto after = std::ranges::upper_bound(instructions_, address, {}, &Instruction::address);
  if (after == instructions_.begin() || std::prev(after)->end() <= address) return std::nullopt;
  return static_cast<Index>(after - instructions_.begin() - 1);
}

bool Function::calls(Index index) const {
  return instructions_[index].flow == Flow::kCall || is_tail_call(index);
}

bool Function::falls_through(Index index) const {
  const Instruction& instruction = instructions_[index];
  if (index + 1 == size() || instructions_[index + 1].address != instruction.end()) return false;
  if (instruction.flow == Flow::kCall) return call_returns(image_, instruction);
  return instruction.flow == Flow::kNext || instruction.flow == Flow::kBranch;
}

std::vector<Function::Index> Function::cases_of(Index index) const {
  const Instruction& jump = instructions_[index];
  std::vector<Index> cases;
  if (jump.flow != Flow::kJump || jump.target != 0 || is_tail_call(index)) return cases;
  for (const uint64_t target : jump_table_targets(image_, instructions_, index)) {
    const auto first = index_at(target);
    if (first && instructions_[*first].address == target) cases.push_back(*first);
  }
  return cases;
}

void Function::split_blocks() {
  std::vector<bool> starts(size() + 1);
  starts[0] = true;
  if (const auto first = index_at(entry_)) starts[*first] = true;
  for (Index index = 0; index < size(); ++index) {
    const Instruction& instruction = instructions_[index];
    const bool ends = instruction.flow == Flow::kBranch || !falls_through(index);
    if (ends) starts[index + 1] = true;
    // Padding after a jump is a block of its own, so that the code behind it can be told apart.
    if (starts[index] && index > 0 && instruction.operation == Operation::kNop &&
        instructions_[index - 1].flow != Flow::kNext &&
        instructions_[index - 1].flow != Flow::kBranch) {
      starts[index + 1] = true;
    }
    const auto target =
        instruction.flow != Flow::kCall ? index_at(instruction.target) : std::nullopt;
    if (target) starts[*target] = true;
    for (const Index first : cases_of(index)) starts[first] = true;
  }
  for (Index index = 0; index < size(); ++index) {
    if (starts[index]) blocks_.emplace_back().first = index;
    blocks_.back().last = index;
    block_of_.push_back(static_cast<BlockId>(blocks_.size() - 1));
  }
}

void Function::link_blocks() {
  const auto link = [&](BlockId from, BlockId to) {
    blocks_[from].successors.push_back(to);
    blocks_[to].predecessors.push_back(from);
  };
  std::vector<BlockId> switches;
  for (BlockId id = 0; id < blocks_.size(); ++id) {
    const Index last = blocks_[id].last;
    const Instruction& instruction = instructions_[last];
    if (falls_through(last)) link(id, id + 1);
    if (instruction.flow == Flow::kCall || is_tail_call(last)) continue;
    if (const auto target = index_at(instruction.target)) link(id, block_of_[*target]);
    if (instruction.flow == Flow::kJump && instruction.target == 0) switches.push_back(id);
    for (const Index first : cases_of(last)) link(id, block_of_[first]);
  }

  // A table may not have been found, so any code that nothing leads to may be a case of any switch.

  for (BlockId id = 0; id < blocks_.size(); ++id) {
    Block& block = blocks_[id];
    if (!block.predecessors.empty() || instructions_[block.first].address == entry_) continue;
    const bool is_padding = std::all_of(
        &instructions_[block.first], &instructions_[block.last] + 1,
        [](const Instruction& instruction) { return instruction.operation == Operation::kNop; });
    if (is_padding) {
      for (const BlockId next : block.successors) std::erase(blocks_[next].predecessors, id);
      block.successors.clear();
    } else {
      for (const BlockId source : switches) link(source, id);
    }
  }
}

void Function::rank_blocks() {
  if (blocks_.empty()) return;
  std::vector<bool> seen(blocks_.size());
  const auto rank_from = [&](BlockId root) {
    if (seen[root]) return;
    std::vector<BlockId> postorder;
    std::vector<std::pair<BlockId, size_t>> path{{root, 0}};
    seen[root] = true;
    while (!path.empty()) {
      auto& [id, next] = path.back();
      if (next == blocks_[id].successors.size()) {
        postorder.push_back(id);
        path.pop_back();
      } else if (const BlockId successor = blocks_[id].successors[next++]; !seen[successor]) {
        seen[successor] = true;
        path.emplace_back(successor, 0);
      }
    }
    by_rank_.insert(by_rank_.end(), postorder.rbegin(), postorder.rend());
  };
  rank_from(block_of_[index_at(entry_).value_or(0)]);
  for (BlockId id = 0; id < blocks_.size(); ++id) rank_from(id);
  for (uint32_t rank = 0; rank < by_rank_.size(); ++rank) blocks_[by_rank_[rank]].rank = rank;
}

bool Function::can_follow(Index earlier, Index later) const {
  if (block_of_[earlier] == block_of_[later] && earlier < later) return true;
  return reaching(blocks_[block_of_[later]].predecessors, kNoBlock)[block_of_[earlier]];
}

bool Function::is_ranked_before(Index earlier, Index later) const {
  return std::pair(blocks_[block_of_[earlier]].rank, earlier) <
         std::pair(blocks_[block_of_[later]].rank, later);
}

// The blocks from which a target can be reached without passing the barrier.
std::vector<bool> Function::reaching(std::vector<BlockId> targets, BlockId barrier) const {
  std::vector<bool> reaches(blocks_.size());
  while (!targets.empty()) {
    const BlockId id = targets.back();
    targets.pop_back();
    if (id == barrier || reaches[id]) continue;
    reaches[id] = true;
    targets.insert(targets.end(), blocks_[id].predecessors.begin(), blocks_[id].predecessors.end());
  }
  return reaches;
}

bool Function::returns_from(BlockId block) const {
  const Index last = blocks_[block].last;
  return instructions_[last].flow == Flow::kReturn || is_tail_call(last);
}

bool Function::is_doomed(BlockId block) const {
  if (can_return_.empty()) {
    std::vector<BlockId> returns;
    for (BlockId id = 0; id < blocks_.size(); ++id) {
      if (returns_from(id)) returns.push_back(id);
    }
    can_return_ = returns.empty() ? std::vector(blocks_.size(), true) : reaching(returns, kNoBlock);
  }
  return !can_return_[block];
}

const std::vector<Function::Index>& Function::deciding_branches(BlockId block) const {
  const auto [entry, is_new] = deciding_branches_.try_emplace(block);
  if (is_new) entry->second = find_deciding_branches(block);
  return entry->second;
}

std::vector<Function::Index> Function::find_deciding_branches(BlockId block) const {
  // A path avoids the block if it leaves the function, or starts the next iteration of a loop
  // around the block.
  const std::vector<bool> leads_here = reaching({block}, kNoBlock);
  std::vector<BlockId> escapes;
  for (BlockId id = 0; id < blocks_.size(); ++id) {
    const Block& other = blocks_[id];
    if (other.successors.empty() || !leads_here[id] || is_tail_call(other.last))
      escapes.push_back(id);
    for (const BlockId next : other.successors) {
      if (other.rank > blocks_[block].rank && blocks_[next].rank <= blocks_[block].rank) {
        escapes.push_back(id);
      }
    }
  }
  std::vector<bool> avoids = reaching(escapes, block);
  bool is_only_way_out = true;
  std::vector<Index> branches;
  for (BlockId id = 0; id < blocks_.size(); ++id) {
    const Block& other = blocks_[id];
    const bool chooses = other.successors.size() > 1 || is_tail_call(other.last);
    const bool can_commit =
        std::ranges::any_of(other.successors, [&](BlockId next) { return !avoids[next]; });
    if (avoids[id] && chooses && can_commit) branches.push_back(other.last);
    if (avoids[id] && leads_here[id]) is_only_way_out = false;
  }
  // In `for (;;) assert(x);` no path avoids the failure for good, but the test of x still decides
  // it.
  if (is_only_way_out && blocks_[block].successors.empty() && !returns_from(block)) {
    for (const BlockId id : blocks_[block].predecessors) {
      if (blocks_[id].successors.size() > 1) branches.push_back(blocks_[id].last);
    }
  }
  return branches;
}

std::vector<std::vector<Function::Index>> Function::loop_exits(BlockId block) const {
  std::vector<std::vector<Index>> loops;
  // An inner loop's head is ranked after that of the loop around it.
  for (uint32_t rank = blocks_[block].rank + 1; rank-- > 0;) {
    const BlockId head = by_rank_[rank];
    std::vector<BlockId> tails;
    for (const BlockId id : blocks_[head].predecessors) {
      if (blocks_[id].rank >= rank) tails.push_back(id);
    }
    if (tails.empty()) continue;
    std::vector<bool> body = reaching(tails, head);
    body[head] = true;
    if (!body[block]) continue;
    std::vector<Index>& exits = loops.emplace_back();
    for (BlockId id = 0; id < blocks_.size(); ++id) {
      const auto& next = blocks_[id].successors;
      if (body[id] && blocks_[id].rank >= rank &&
          std::ranges::any_of(next, [&](BlockId to) { return !body[to]; })) {
        exits.push_back(blocks_[id].last);
      }
    }
  }
  return loops;
}

std::span<const Instruction> Function::callers() const {
  if (!callers_) callers_ = image_.index().transfers_into({entry_, entry_ + 1});
  return *callers_;
}

const ValueGraph& Function::values() const {
  if (!values_) values_ = std::make_unique<ValueGraph>(*this);
  return *values_;
}

}  // namespace ptmon::x86
