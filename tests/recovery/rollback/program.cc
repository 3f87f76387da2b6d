#include "tests/recovery/rollback/program.h"

#include <Zydis/Zydis.h>
#include <fmt/core.h>

namespace ptmon::testing {

void Program::put(uint64_t address, uint64_t value, size_t size) {
  std::memcpy(&image.at(address - kCode), &value, size);
}

void Program::write_unwind_index() {
  constexpr uint64_t kCommonEntry = kUnwindIndex + 0x100;
  constexpr uint64_t kEntryBytes = 24;
  put(kUnwindIndex, 0x3b031b01, 4);
  put(kUnwindIndex + 8, functions.size(), 4);
  put(kCommonEntry, kEntryBytes - 4, 4);
  put(kCommonEntry + 8, 0x0110780100527a01, 8);  // version 1, "zR", alignments, column, length
  put(kCommonEntry + 16, 0x1b, 1);
  for (size_t i = 0; i < functions.size(); ++i) {
    const auto [begin, end] = functions[i];
    const uint64_t at = kCommonEntry + kEntryBytes * (i + 1);
    put(kUnwindIndex + 12 + 8 * i, begin - kUnwindIndex, 4);
    put(kUnwindIndex + 16 + 8 * i, at - kUnwindIndex, 4);
    put(at, kEntryBytes - 4, 4);
    put(at + 4, at + 4 - kCommonEntry, 4);
    put(at + 8, begin - (at + 8), 4);
    put(at + 12, end - begin, 4);
  }
  for (unsigned stub = 0; stub < kStubCount; ++stub)
    put(kImportSlots + 8UL * stub, kStubs + stub, 8);
}

std::string Program::listing() const {
  std::string text;
  for (const auto& [address, base] : frame_bases) {
    ZydisDisassembledInstruction instruction;
    ZydisDisassembleIntel(ZYDIS_MACHINE_MODE_LONG_64, address, &image[address - kCode], 15,
                          &instruction);
    text += fmt::format("{:x}  {}\n", address, instruction.text);
  }
  return text;
}

std::span<const std::byte> Program::bytes_at(uint64_t address) {
  if (address < kCode || address >= kImageEnd) return {};
  return std::span(image).subspan(address - kCode);
}

std::optional<Program::FrameBase> Program::frame_base(uint64_t address) {
  const auto found = frame_bases.find(address);
  return found != frame_bases.end() ? std::optional(found->second) : std::nullopt;
}

std::optional<Program::Import> Program::import_in(uint64_t slot) {
  constexpr std::string_view kLibc = "GLIBC_2.2.5";
  constexpr std::array<Import, kStubCount> kImports{{{"sink0", 0, kLibc},
                                                     {"sink1"},
                                                     {"sink2", 0, kLibc},
                                                     {"sink3", 0, kLibc},
                                                     {"usleep", 0, kLibc},
                                                     {"strlen", 0, kLibc},
                                                     {"__assert_fail", 0, kLibc},
                                                     {"mcount", 0, kLibc},
                                                     {"wide_sink"},
                                                     {"clobber"}}};
  const uint64_t index = (slot - kImportSlots) / 8;
  const bool is_pointer = slot >= kFunctionPointers && slot < kUnwindIndex;
  if (disguise == Disguise::kPointers ? is_pointer
                                      : disguise == Disguise::kImports && index == kProfile)
    return Import{"routine", 0, kLibc};
  return index < kImports.size() ? std::optional(kImports[index]) : std::nullopt;
}

}  // namespace ptmon::testing
