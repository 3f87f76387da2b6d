// What a branch trace shows that a thread ran.
#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <string_view>
#include <vector>

#include "decoder/interval.h"

namespace ptmon::decoder {

// So many instructions from an address on. They follow direct jumps and calls, and only the last
// can be a branch whose outcome the code does not show.
class CodeBlock {
 public:
  CodeBlock(uint64_t address, uint16_t instructions) : bits_(address << 16 | instructions) {}

  [[nodiscard]] uint64_t address() const {
    return static_cast<uint64_t>(static_cast<int64_t>(bits_) >> 16);
  }
  [[nodiscard]] uint16_t instructions() const { return static_cast<uint16_t>(bits_); }

 private:
  uint64_t bits_;
};

// Blocks that one thread ran, with none missing between them.
struct Path {
  struct Bound {
    uint64_t time;
    size_t block;
  };

  uint32_t tid = 0;
  Interval time;
  uint64_t instructions = 0;
  std::vector<CodeBlock> blocks;
  std::vector<Bound> floors;    // that block and all later ones ran after that time
  std::vector<Bound> ceilings;  // the blocks before that one ran before that time

  [[nodiscard]] Interval time_of(size_t block) const;
};

enum class GapCause : uint8_t { kOverwritten, kLost, kOverflow, kNoCode, kCorrupt, kNotKept };
std::string_view name_of(GapCause cause);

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

}  // namespace ptmon::decoder
