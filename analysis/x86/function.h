// A function's control-flow graph, with the parts that the compiler split off.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "analysis/x86/image.h"
#include "common/binary/instruction.h"

namespace ptmon::x86 {

class ValueGraph;

class Function {
 public:
  using Index = uint32_t;  // of an instruction, in order of address
  using BlockId = uint32_t;

  struct Block {
    Index first = 0;
    Index last = 0;
    std::vector<BlockId> successors;
    std::vector<BlockId> predecessors;
    uint32_t rank = 0;  // in reverse postorder: only a loop's edge leads to a lower one
  };

  Function(const Image& image, uint64_t entry);
  Function(const Function&) = delete;
  Function& operator=(const Function&) = delete;
  ~Function();

  [[nodiscard]] const Image& image() const { return image_; }
  [[nodiscard]] uint64_t entry() const { return entry_; }
  [[nodiscard]] Index size() const { return static_cast<Index>(instructions_.size()); }
  [[nodiscard]] const Instruction& instruction(Index index) const { return instructions_[index]; }
  [[nodiscard]] std::optional<Index> index_at(uint64_t address) const;

  [[nodiscard]] std::span<const Block> blocks() const { return blocks_; }
  [[nodiscard]] BlockId block_of(Index index) const { return block_of_[index]; }
  [[nodiscard]] std::span<const BlockId> blocks_by_rank() const { return by_rank_; }

  // A call, or a jump that stands for one.
  [[nodiscard]] bool calls(Index index) const;
  [[nodiscard]] bool is_tail_call(Index index) const { return is_tail_call_[index]; }

  // Whether `later` can follow `earlier` without going round a loop.
  [[nodiscard]] bool is_ranked_before(Index earlier, Index later) const;

  [[nodiscard]] bool can_follow(Index earlier, Index later) const;

  // Whether the block ends in a return or a tail call.
  [[nodiscard]] bool returns_from(BlockId block) const;

  // Whether no path from the block returns, in a function that has other paths which do.
  [[nodiscard]] bool is_doomed(BlockId block) const;

  // The branches that decide whether a block runs.
  [[nodiscard]] const std::vector<Index>& deciding_branches(BlockId block) const;

  // For each loop around a block, innermost first, the branches that can leave it.
  [[nodiscard]] std::vector<std::vector<Index>> loop_exits(BlockId block) const;

  // The direct calls and tail calls to this function, in its own module.
  [[nodiscard]] std::span<const Instruction> callers() const;

  [[nodiscard]] const ValueGraph& values() const;

 private:
  void decode_ranges();
  [[nodiscard]] bool leaves_function(const Instruction& instruction) const;
  [[nodiscard]] bool falls_through(Index index) const;

  [[nodiscard]] std::vector<Index> find_deciding_branches(BlockId block) const;
  [[nodiscard]] std::vector<Index> cases_of(Index index) const;
  void split_blocks();
  void link_blocks();
  void rank_blocks();
  [[nodiscard]] std::vector<bool> reaching(std::vector<BlockId> targets, BlockId barrier) const;

  const Image& image_;
  uint64_t entry_;
  std::vector<Instruction> instructions_;
  std::vector<bool> is_tail_call_;
  std::vector<Block> blocks_;
  std::vector<BlockId> block_of_;
  std::vector<BlockId> by_rank_;
  mutable std::optional<std::vector<Instruction>> callers_;
  mutable std::map<BlockId, std::vector<Index>> deciding_branches_;
  mutable std::vector<bool> can_return_;  // by block; empty until it is asked for
  mutable std::unique_ptr<ValueGraph> values_;
};

}  // namespace ptmon::x86
