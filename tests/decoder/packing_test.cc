// Telling how a file is packed, and decompressing it.

#include "decoder/dump/packing.h"

#include <gmock/gmock.h>

#include "common/error.h"
#include "tests/support/property.h"

namespace ptmon::decoder::packing {
namespace {

std::string from_hex(std::string_view digits) {
  std::string bytes;
  for (size_t i = 0; i < digits.size(); i += 2)
    bytes += static_cast<char>(std::stoi(std::string(digits.substr(i, 2)), nullptr, 16));
  return bytes;
}

// What each tool makes of 300,000 times the letter a.
constexpr size_t kSampleSize = 300'000;
std::vector<std::string> samples() {
  return {
      from_hex("1f8b0800000000000203edc1010d000000c2a0acef5fc21e0e28") + std::string(290, '\0') +
          from_hex("f8315ff24ef4e0930400"),
      from_hex("fd377a585a000004e6d6b4460200210116000000742fe5a3e493df006f5d0030effbbffea3b15ee5"
               "f83fb2aa2655f868704170150f8dfd1e4c1b8a42b719f4691871ae66238a8a4d2fa30dd97fa6e38c"
               "231153e05918c5758ae277f8b6947f0c6ac0de744964e2e95c53b204d8f7440cab5f0d6d46e9e5c3"
               "7688b79657acb64de1691d6ffb4b88106c358c40c1000000939fe5bab18a44ef00018b01e0a71200"
               "7863fef8b1c467fb020000000004595a"),
      from_hex("28b52ffd04585400001061610100fbff39c00202001061039f04618d5f04a6"),
      from_hex("425a683931415926535979f6b12900024c0180a00004000008200030cc0529a61446c4511e2ee48a"
               "70a120f3ed6252"),
  };
}

std::string unpacked(const std::string& file, size_t enough = SIZE_MAX) {
  const format::Bytes bytes = format::bytes_of(file);
  return decompress("the file", *packing_of(bytes), bytes,
                    [&](format::Bytes so_far) { return so_far.size() < enough; });
}

TEST(Packing, EachCodecGivesTheOriginalAlsoWithPadding) {
  for (const std::string& file : samples()) {
    EXPECT_TRUE(unpacked(file) == std::string(kSampleSize, 'a'));
    EXPECT_EQ(unpacked(std::string(file).append(8, '\0').append(file)).size(), 2 * kSampleSize);
  }
}

TEST(Packing, TheCallerCanEndItEarly) {
  for (const std::string& file : samples()) EXPECT_LT(unpacked(file, 1).size(), kSampleSize / 2);
}

TEST(Packing, ADamagedFileGivesTheOriginalOrAnErrorWithItsName) {
  testing::expect_property([] {
    std::string file = *rc::gen::elementOf(samples());
    const size_t offset = *rc::gen::resize(100, rc::gen::inRange<size_t>(6, file.size()));
    const bool is_cut = *rc::gen::arbitrary<bool>();
    file[offset] = *rc::gen::arbitrary<char>();
    if (is_cut) file.resize(offset);
    try {
      RC_ASSERT(unpacked(file) == std::string(kSampleSize, 'a'));
      RC_ASSERT(!is_cut);
    } catch (const Error& error) {
      RC_ASSERT(std::string_view(error.what())
                    .starts_with(is_cut ? "the file: truncated" : "the file: "));
    }
  });
}

TEST(Packing, OtherPackingsAreToldByTheirMagic) {
  const auto command_for = [](const std::string& file) {
    const Packing* packing = packing_of(format::bytes_of(file));
    return packing != nullptr ? packing->command : "";
  };
  EXPECT_EQ(command_for("PK\3\4 and more"), "unzip");
  EXPECT_EQ(command_for(from_hex("04224d18")), "unlz4");
  EXPECT_EQ(command_for(from_hex("377abcaf271c")), "7z x");
  EXPECT_EQ(command_for("BZh" + std::string(254, '\0') + "ustar"), "tar -xf");
  EXPECT_EQ(command_for(""), "");
  EXPECT_EQ(command_for("PK"), "");
}

}  // namespace
}  // namespace ptmon::decoder::packing
