#pragma once

#include <cstdint>
#include <functional>
#include <optional>

#include "common/binary/instruction.h"
#include "common/format/registers.h"

struct Elf;
struct Dwarf_CFI_s;  // NOLINT(readability-identifier-naming): libdw's name

namespace ptmon::x86 {

using ReadWord = std::function<std::optional<uint64_t>(uint64_t address)>;

struct Frame {
  format::Registers registers;
  bool interrupted = false;  // the pc is the next instruction to run, and not a return address

  // An address inside the frame's current instruction.
  [[nodiscard]] uint64_t site() const { return registers.pc() - (interrupted ? 0 : 1); }
};

// A module's call frame information, through libdw.
class UnwindTable {
 public:
  explicit UnwindTable(Elf* elf);
  UnwindTable(const UnwindTable&) = delete;
  UnwindTable& operator=(const UnwindTable&) = delete;
  ~UnwindTable();

  // Where the canonical frame address is at `address`, if that is a register plus a constant.
  [[nodiscard]] std::optional<FrameBase> frame_base(uint64_t address) const;

  // Unwinds one frame. Nothing for the outermost, or where a register or a stack word is missing.
  [[nodiscard]] std::optional<Frame> caller(uint64_t address, const format::Registers& registers,
                                            const ReadWord& read) const;

 private:
  Dwarf_CFI_s* table_;
};

}  // namespace ptmon::x86
