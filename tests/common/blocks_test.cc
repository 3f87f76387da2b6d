// The compressed blocks of a dump of version 2.

#include <gmock/gmock.h>

#include <random>

#include "common/error.h"
#include "common/format/block_packer.h"
#include "decoder/dump/dump.h"
#include "decoder/dump/dump_reader.h"
#include "tests/support/property.h"

namespace ptmon::format::blocks {
namespace {

using ::testing::HasSubstr;
using Pieces = std::vector<std::pair<uint64_t, std::string>>;

std::string packed(const Pieces& pieces, size_t pieces_in_block = SIZE_MAX) {
  static const auto packer = std::make_unique<BlockPacker>();
  std::string file;
  RecordWriter writer(kDumpMagic, file, packer.get());
  writer.write(Process{.pid = 7});
  for (size_t i = 0; i < pieces.size(); ++i) {
    if (i % pieces_in_block == 0) writer.end_block();
    writer.write(Memory{pieces[i].first}, bytes_of(pieces[i].second));
  }
  writer.finish();
  return file;
}

Pieces pieces_in(const decoder::Dump& dump) {
  Pieces pieces;
  for (const auto& [address, bytes] : dump.memory)
    pieces.emplace_back(address,
                        std::string(reinterpret_cast<const char*>(bytes.data()), bytes.size()));
  return pieces;
}

std::string complaint_about(const std::string& file) {
  try {
    decoder::parse_dump("the.ptdump", bytes_of(file));
  } catch (const Error& error) {
    return error.what();
  }
  return "";
}

// Stacks of threads in one place: the same words, except that every third points into its stack.
Pieces alike_stacks(size_t count, size_t size, uint64_t seed) {
  Pieces pieces;
  for (uint64_t base = uint64_t{1} << 46; pieces.size() < count; base += 0x801000) {
    std::mt19937_64 random(seed);
    std::vector<uint64_t> words(size / 8 + 1);
    for (size_t i = 0; i < words.size(); ++i)
      words[i] = i % 3 == 0 ? base + random() % 4096 : random();
    pieces.emplace_back(base, std::string(reinterpret_cast<const char*>(words.data()), size));
  }
  return pieces;
}

// A file of version 2 whose blocks are stored as they are given, with checksums that hold.
std::string with_blocks(const std::vector<std::pair<Block, std::string>>& blocks) {
  std::string file;
  RecordWriter writer(kDumpMagic, file);
  writer.write(Process{.pid = 7});
  for (const auto& [head, body] : blocks) writer.write(head, bytes_of(body));
  writer.finish();
  file[sizeof(Magic)] = kBlockVersion;
  return file;
}

std::string record_with(const PackedHeader& header, size_t present) {
  return std::string(reinterpret_cast<const char*>(&header), sizeof header) +
         std::string(present, 'x');
}

TEST(Blocks, RecordsOfAnySizeComeBackAsWritten) {
  testing::expect_property([] {
    constexpr size_t kRoom = BlockPacker::kBlockBytes - sizeof(PackedHeader) - sizeof(Memory);
    const auto size = rc::gen::weightedOneOf<size_t>(
        {{6, rc::gen::inRange<size_t>(0, 300)},
         {1, rc::gen::element(kRoom - 1, kRoom, kRoom + 1, kRoom + BlockPacker::kBlockBytes)}});
    Pieces pieces;
    for (int runs = *rc::gen::inRange(0, 6); runs > 0; --runs) {
      for (auto& piece :
           alike_stacks(*rc::gen::inRange<size_t>(1, 4), *size, *rc::gen::inRange(0U, 3U)))
        pieces.push_back(std::move(piece));
    }
    RC_ASSERT(pieces_in(decoder::parse_dump("", bytes_of(packed(pieces)))) == pieces);
  });
}

TEST(Blocks, MoreRecordsThanABlockTakesComeBack) {
  const Pieces pieces = alike_stacks(5000, 1, 0);
  EXPECT_TRUE(pieces_in(decoder::parse_dump("", bytes_of(packed(pieces)))) == pieces);
}

TEST(Blocks, AlikeStacksShareTheirBytes) {
  EXPECT_LT(packed(alike_stacks(1000, 1024, 0)).size(), 1000U * 32);
}

TEST(Blocks, EveryTruncationAndEveryFlippedBitIsNoticed) {
  const std::string file = packed(alike_stacks(4, 64, 0), 2);
  ASSERT_EQ(complaint_about(file), "");
  for (size_t size = 0; size < file.size(); ++size)
    EXPECT_THAT(complaint_about(file.substr(0, size)), HasSubstr("truncated"));
  for (size_t bit = 0; bit < 8 * file.size(); ++bit) {
    std::string damaged = file;
    damaged[bit / 8] = static_cast<char>(damaged[bit / 8] ^ 1 << bit % 8);
    EXPECT_THAT(complaint_about(damaged), HasSubstr("the.ptdump")) << bit;
  }
}

TEST(Blocks, ADamagedByteLosesOnlyItsOwnRecord) {
  Pieces pieces = alike_stacks(6, 100, 0);
  pieces[3].second = alike_stacks(1, 3 * BlockPacker::kBlockBytes, 0)[0].second;
  const std::string file = packed(pieces, 1);
  const size_t after_process = packed({}).size() - sizeof(RecordHeader) - sizeof(Checksum);
  testing::expect_property([&] {
    std::string damaged = file;
    const size_t offset =
        *rc::gen::resize(100, rc::gen::oneOf(rc::gen::inRange(after_process, after_process + 500),
                                             rc::gen::inRange(after_process, file.size())));
    damaged[offset] = static_cast<char>(~damaged[offset]);
    const decoder::Dump dump = decoder::salvage_dump("", bytes_of(damaged));
    const Pieces left = pieces_in(dump);
    RC_ASSERT(!dump.damage.empty());
    RC_ASSERT(left.size() + 1 >= pieces.size());
    RC_ASSERT(std::ranges::includes(pieces, left));
  });
}

TEST(Blocks, BlocksThatBreakTheRulesAreNamed) {
  const auto block = [](const std::string& contents, uint32_t continues_at = 0) {
    return std::pair(Block{static_cast<uint32_t>(contents.size()), continues_at}, contents);
  };
  const RecordHeader memory{RecordType::kMemory, 8, 8};
  ASSERT_EQ(complaint_about(with_blocks({block(record_with({memory, 8}, 16))})), "");
  ASSERT_EQ(complaint_about(with_blocks({block(record_with({memory, 0}, 15)), block("x", 27)})),
            "");
  for (const std::string& file : {
           with_blocks({block(record_with({memory, 13}, 16))}),
           with_blocks({block(record_with({memory, 7}, 16))}),
           with_blocks({block(record_with({memory, 0}, 15))}),
           with_blocks({block(record_with({memory, 0}, 15)), block("x", 26)}),
           with_blocks({block(record_with({memory, 0}, 16), 5)}),
           with_blocks({block(record_with({{RecordType::kBlock, 8, 8}, 0}, 16))}),
           with_blocks({block(record_with({{RecordType::kEnd, 0, 0}, 0}, 0))}),
           with_blocks({{Block{100, 0}, "no zstd frame"}}),
           with_blocks({{Block{UINT32_MAX, 0}, "x"}}),
           with_blocks({{Block{0, 0}, ""}}),
       }) {
    EXPECT_THAT(complaint_about(file), HasSubstr("does not expand to records"));
  }
}

TEST(Blocks, BlocksOfAnyContentAreReadOrRefused) {
  testing::expect_property([] {
    const auto small = [](uint32_t end) {
      return *rc::gen::resize(100, rc::gen::inRange(0U, end));
    };
    std::vector<std::pair<Block, std::string>> blocks;
    for (uint32_t count = small(4); count > 0; --count) {
      std::string contents;
      for (uint32_t records = small(4); records > 0; --records) {
        const RecordHeader header{static_cast<RecordType>(small(42)),
                                  static_cast<uint16_t>(small(20)), small(20)};
        const size_t size = small(8) == 0 ? small(40) : header.head_size + header.body_size;
        contents += record_with({header, small(2) * small(60)}, size);
      }
      blocks.emplace_back(
          Block{static_cast<uint32_t>(contents.size()) + small(8) / 7, small(8) / 7 * small(40)},
          contents);
    }
    const std::string file = with_blocks(blocks);
    decoder::DumpReader reader(kDumpMagic, bytes_of(file));
    do {
      while (const auto record = reader.next())
        RC_ASSERT(record->head_bytes.size() + record->body.size() < file.size());
    } while (reader.skip_damage());
    RC_ASSERT(reader.damage() == Damage::kNone);
  });
}

// Each is one block again and again. Unknown records take no memory, and count all the same.
TEST(Blocks, ASmallFileCannotExpandWithoutLimit) {
  static const auto packer = std::make_unique<BlockPacker>();
  for (const size_t body_size : {0U, 60'000U}) {
    std::string file;
    RecordWriter writer(kDumpMagic, file, packer.get());
    const std::string body(body_size, '\0');
    while (file.size() == sizeof(FileHeader))
      writer.write_raw(static_cast<RecordType>(999), {}, bytes_of(body));
    const std::string block = file.substr(sizeof(FileHeader));
    for (int copies = 0; copies < 6000; ++copies) file += block;
    ASSERT_LT(file.size(), 1'000'000U);
    EXPECT_THAT(complaint_about(file), HasSubstr("expands to more than"));
  }
}

TEST(Blocks, OnlyACompressedDumpHasTheNewVersion) {
  std::string plan;
  RecordWriter(kPlanMagic, plan).finish();
  EXPECT_EQ(RecordReader(kPlanMagic, bytes_of(plan)).version(), 1U);
  plan[sizeof(Magic)] = 2;
  EXPECT_EQ(RecordReader(kPlanMagic, bytes_of(plan)).damage(), Damage::kNewerFormat);
  EXPECT_EQ(RecordReader(kDumpMagic, bytes_of(packed({}))).version(), 2U);
}

}  // namespace
}  // namespace ptmon::format::blocks
