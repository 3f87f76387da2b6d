// The reader of .eh_frame, on a small table, on damaged copies of it, and on this program's own.

#include "common/binary/eh_frame.h"

#include <gmock/gmock.h>

#include "analysis/x86/image.h"
#include "analysis/x86/unwind_table.h"
#include "tests/support/property.h"

namespace ptmon::x86 {
namespace {

// Two functions. The second has calls at offsets 4 to 11 that land at offset 0x18.
struct SmallModule {
  static constexpr uint64_t kHeader = 0x1000, kCie = 0x1020, kFirst = 0x1038, kSecond = 0x1050;
  static constexpr uint64_t kLsda = 0x1068, kCode = 0x2000;

  SmallModule() {
    put(kHeader, 0x3b031b01);
    put(kHeader + 8, 2);
    put(kCie, 20);
    put(kCie + 8, 0x524c7a01);   // version 1, "zLR"
    put(kCie + 12, 0x10780100);  // the two alignments, and the return address's column
    put(kCie + 16, 0x1b1b02);    // both kinds of pointer are relative, of 32 bits
    for (const uint64_t row : {0U, 1U}) {
      const uint64_t entry = row == 0 ? kFirst : kSecond;
      const uint64_t code = kCode + 0x40 * row;
      put(kHeader + 12 + 8 * row, code - kHeader);
      put(kHeader + 16 + 8 * row, entry - kHeader);
      put(entry, 20);
      put(entry + 4, entry + 4 - kCie);
      put(entry + 8, code - (entry + 8));
      put(entry + 12, 0x20);
      put(entry + 16, 4);
    }
    put(kSecond + 17, kLsda - (kSecond + 17));
    put(kLsda, 0x0401ffff);  // no base, no types, and four bytes of LEB128
    put(kLsda + 4, 0x00180804);
  }

  void put(uint64_t address, uint64_t value) { std::memcpy(&bytes[address - kHeader], &value, 4); }

  [[nodiscard]] std::span<const std::byte> bytes_at(uint64_t address) const {
    return std::span(bytes).subspan(std::min(address - kHeader, bytes.size()));
  }

  std::vector<std::byte> bytes = std::vector<std::byte>(kLsda + 8 - kHeader);
};

TEST(EhFrame, FindsFunctionsTheirNeighboursAndLandingPads) {
  const SmallModule module;
  const EhFrame table(module, SmallModule::kHeader);
  const Fde first = table.find(0x201f).value_or(Fde());
  const Fde second = table.find(0x2040).value_or(Fde());
  EXPECT_EQ(std::pair(first.begin, first.end), std::pair(0x2000UL, 0x2020UL));
  EXPECT_FALSE(table.find(0x1fff) || table.find(0x2020) || table.find(0x2060));
  EXPECT_EQ(table.listed_after(first).value_or(Fde()).entry, SmallModule::kSecond);
  EXPECT_EQ(table.listed_before(second).value_or(Fde()).entry, SmallModule::kFirst);
  EXPECT_FALSE(table.listed_before(first) || table.listed_after(second));
  EXPECT_EQ(table.landing_pad(first, 0x2004), 0U);
  EXPECT_EQ(table.landing_pad(second, 0x204b), 0x2058U);
  EXPECT_EQ(table.landing_pad(second, 0x204c), 0U);
}

TEST(EhFrame, ACallSiteTableThatIsCutShortIsNotTakenForAnEmptyOne) {
  SmallModule module;
  module.bytes.pop_back();
  const EhFrame table(module, SmallModule::kHeader);
  EXPECT_EQ(table.landing_pad(table[1], 0x2040), std::nullopt);
}

TEST(EhFrame, DamagedBytesGiveConsistentAnswersOrNone) {
  testing::expect_property(
      [](const std::vector<std::pair<uint8_t, uint8_t>>& changes, uint8_t cut) {
        // The damage grows byte by byte, since a little of it reaches deeper into the reader than a
        // lot.
        SmallModule whole;
        for (const auto& [offset, value] : changes) {
          whole.bytes[offset % whole.bytes.size()] = std::byte{value};
          SmallModule module = whole;
          // A copy of the exact size lets a sanitizer see any read past the end.
          const auto kept =
              whole.bytes_at(SmallModule::kHeader)
                  .first(whole.bytes.size() - (value % 4 == 0 ? cut % whole.bytes.size() : 0));
          module.bytes = std::vector(kept.begin(), kept.end());
          const EhFrame table(module, SmallModule::kHeader);
          RC_ASSERT(table.size() * 8 <= module.bytes.size());
          for (size_t row = 0; row < table.size(); ++row) {
            const Fde fde = table[row];
            RC_ASSERT(fde.begin <= fde.end);
            if (const auto found = table.find(fde.begin)) RC_ASSERT(found->contains(fde.begin));
            if (const auto next = table.listed_after(fde)) RC_ASSERT(next->entry > fde.entry);
            if (const auto last = table.listed_before(fde)) RC_ASSERT(last->entry < fde.entry);
            std::vector<uint64_t> pads{0};
            const bool is_read = table.for_each_call_site(
                fde, [&](uint64_t, uint64_t, uint64_t pad) { pads.push_back(pad); });
            const auto pad = table.landing_pad(fde, fde.begin + 4);
            RC_ASSERT(pads.size() <= module.bytes.size());
            RC_ASSERT(pad.has_value() == is_read);
            RC_ASSERT(std::ranges::count(pads, pad.value_or(0)) > 0);
          }
        }
      });
}

TEST(EhFrame, AgreesWithLibdwOnThisProgram) {
  const Image image("/proc/self/exe");
  const EhFrame table(image, image.unwind_index());
  size_t pads = 0;
  for (size_t row = 0; row < table.size(); ++row) {
    ASSERT_TRUE(table.for_each_call_site(table[row], [&](uint64_t first, uint64_t, uint64_t pad) {
      EXPECT_TRUE(table[row].contains(first) && image.unwind_table().frame_base(pad));
      ++pads;
    }));
  }
  EXPECT_GT(pads, 1000U);
}

}  // namespace
}  // namespace ptmon::x86
