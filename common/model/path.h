// What a branch trace shows that a thread ran.
#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <vector>

#include "common/model/interval.h"

namespace ptmon {

// A run of instructions from an address on. The run follows direct jumps and calls, so only its
// last instruction can be a branch whose outcome the code does not show.
class CodeBlock {
 public:
  CodeBlock(uint64_t address, uint16_t instructions) : bits_(address << 16 | instructions) {}

  [[nodiscard]] uint64_t address() const {
    return static_cast<uint64_t>(static_cast<int64_t>(bits_) >> 16);
  }
  [[nodiscard]] uint16_t instructions() const { return static_cast<uint16_t>(bits_); }

  // False, and no change, if the block cannot hold that many more instructions.
  bool extend(uint16_t more) {
    if (more > UINT16_MAX - instructions()) return false;
    bits_ += more;
    return true;
  }

 private:
  uint64_t bits_;
};

// Blocks that one thread ran, with none missing between them.
struct Path {
  struct Bound {
    uint64_t time;
    size_t block;
  };

  // Before that block the thread was in the kernel, or in code that a filter leaves out.
  struct Break {
    size_t block;
    uint64_t interrupted;  // the instruction that was next; 0 if the last one itself led away
  };

  uint32_t tid = 0;
  Interval time;
  uint64_t instructions = 0;
  std::vector<CodeBlock> blocks;
  std::vector<Bound> floors;    // that block and all later ones ran after that time
  std::vector<Bound> ceilings;  // the blocks before that one ran before that time
  std::vector<Break> breaks;    // an interrupt that came straight back is none
  // Where a stream was split for decoding, the offset of the split. Otherwise 0.
  uint64_t begins_at_split = 0;
  uint64_t ends_at_split = 0;

  [[nodiscard]] bool continues(const Path& earlier) const {
    return begins_at_split != 0 && begins_at_split == earlier.ends_at_split;
  }
  [[nodiscard]] Interval time_of(size_t block) const;
};

enum class GapCause : uint8_t {
  kOverwritten,
  kLost,
  kOverflow,
  kNoCode,
  kCorrupt,
  kNotKept,
  kUntraced
};

// A time in which the thread may have run code that no path shows.
struct Gap {
  uint32_t tid = 0;
  Interval time;
  GapCause cause = GapCause::kLost;
  uint64_t address = 0;  // of the code that was missing
};

struct BranchTrace {
  std::vector<Path> paths;  // by their starts, like the gaps
  std::vector<Gap> gaps;
  std::map<std::string, uint64_t> packets;
  uint64_t bytes = 0;
  uint64_t instructions = 0;  // with those that were not kept
};

}  // namespace ptmon
