// Says which instruction of the program each byte of the probes' stubs stands for, so that signal
// handlers, rollback and dumps see the addresses that they would see without probes.
//
// Only the helper adds to it. Stubs are never removed, since a thread may be inside one. Reading is
// signal-safe.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>

#include "common/format/registers.h"

namespace ptmon::collector {

class StubMap {
 public:
  static constexpr size_t kMostRows = 65536;

  struct Row {
    uintptr_t begin = 0;
    uintptr_t original = 0;
    uint32_t size = 0;
    uint16_t depth = 0;           // how far the stack pointer is below the program's own
    bool has_pushed_rax = false;  // and may have changed it
  };

  [[nodiscard]] bool is_empty() const { return count_ == 0; }
  [[nodiscard]] bool has_room_for(size_t rows) const { return count_ + rows <= rows_.size(); }
  void add(const Row& row) {
    rows_[count_] = row;
    ++count_;
  }

  // Null outside the stubs.
  [[nodiscard]] const Row* find(uintptr_t pc) const {
    for (size_t i = 0, count = count_; i < count; ++i) {
      if (pc - rows_[i].begin < rows_[i].size) return &rows_[i];
    }
    return nullptr;
  }

  [[nodiscard]] size_t index_of(const Row& row) const {
    return static_cast<size_t>(&row - rows_.data());
  }

  // The registers that a thread in a stub would have in the program's own code.
  [[nodiscard]] format::Registers translated(format::Registers registers) const {
    const Row* row = registers.has(format::kRip) ? find(registers.pc()) : nullptr;
    if (row == nullptr) return registers;
    registers.values[format::kRip] = row->original;
    registers.values[format::kRsp] += row->depth;
    if (row->has_pushed_rax) registers.known &= ~(uint64_t{1} << format::kRax);
    return registers;
  }

 private:
  std::atomic<size_t> count_ = 0;
  std::array<Row, kMostRows> rows_{};
};

inline constinit StubMap stub_map;

}  // namespace ptmon::collector
