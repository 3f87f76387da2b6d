// A generated program, and its place in the emulator's memory.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "recovery/code.h"

namespace ptmon::testing {

inline constexpr uint64_t kCode = 0x400000;
inline constexpr uint64_t kTables = 0x408000;
inline constexpr uint64_t kFunctionPointers = 0x408f00;
inline constexpr uint64_t kUnwindIndex = 0x409000;
inline constexpr uint64_t kImportSlots = 0x40a000;
inline constexpr uint64_t kImageEnd = 0x40b000;

// Imports are stubs that return at once. The emulator acts when one is entered.
inline constexpr uint64_t kStubs = 0x500000;
inline constexpr uint64_t kExit = kStubs + 0x100;
enum Stub : unsigned {
  kSink0,
  kSink1,
  kSink2,
  kSink3,  // also takes two vectors
  kSleep,
  kLength,
  kAssertFail,
  kProfile,   // keeps the registers of arguments, as mcount does
  kWideSink,  // has its arguments in kWideArguments
  kClobber,   // does not keep r12
  kStubCount
};
inline constexpr std::array<x86::Reg, 3> kWideArguments{format::kRax, format::kR9, format::kRbx};

// Another thread changes all of these, and sets the two pointers, which are null at first.
inline constexpr uint64_t kShared = 0x600000;
inline constexpr unsigned kSharedWords = 8;
inline constexpr uint64_t kLatePointer = kShared + 0x100;
inline constexpr uint64_t kLateText = kShared + 0x108;
inline constexpr uint64_t kOutput = kShared + 0x200;
inline constexpr uint64_t kPublished = kShared + 0x300;  // holds the address of a stack slot

class Program final : public recovery::Code {
 public:
  std::vector<std::byte> image = std::vector<std::byte>(kImageEnd - kCode);
  std::map<uint64_t, FrameBase> frame_bases;  // by instruction
  std::vector<std::pair<uint64_t, uint64_t>> functions;
  uint64_t entry = 0;
  x86::RegSet results = 0;  // the scratch registers that it leaves defined, or keeps

  // To see what trusting the ABI would do, these callees can be passed off as routines of libc.
  enum class Disguise { kNone, kImports, kPointers };
  Disguise disguise = Disguise::kNone;

  void put(uint64_t address, uint64_t value, size_t size);
  void write_unwind_index();
  [[nodiscard]] std::string listing() const;

  std::span<const std::byte> bytes_at(uint64_t address) override;
  bool is_constant(uint64_t address) override { return !bytes_at(address).empty(); }
  bool is_libc_or_monitor(uint64_t address) override { return address >= kStubs; }
  Layout layout_of(uint64_t) override { return {}; }
  uint64_t unwind_index_of(uint64_t address) override {
    return is_constant(address) ? kUnwindIndex : 0;
  }
  std::optional<FrameBase> frame_base(uint64_t address) override;
  std::optional<Import> import_in(uint64_t slot) override;
};

// Functions with one failure somewhere in them. Some keep more registers than the ABI demands or
// return more results, and their callers rely on that.
Program generate_program(uint32_t seed);

}  // namespace ptmon::testing
