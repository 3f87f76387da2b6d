#include <gmock/gmock.h>

#include "common/error.h"
#include "common/format/record_reader.h"
#include "decoder/decoder.h"
#include "localizer/localize.h"
#include "localizer/report/report.h"
#include "tests/support/property.h"

namespace ptmon::format {
namespace {

using ::testing::AllOf;
using ::testing::HasSubstr;

template <typename Add>
std::string dump_with(Add add) {
  std::string file;
  RecordWriter writer(kDumpMagic, file);
  writer.write(Process{.pid = 7, .verdict = Verdict::kFailed}, bytes_of("/bin/service"));
  add(writer);
  writer.finish();
  return file;
}

std::string small_dump() {
  return dump_with(
      [](RecordWriter& writer) { writer.write(Memory{0x1000}, bytes_of("abcdefgh")); });
}

std::string complaint_about(const std::string& file) {
  try {
    decoder::parse_dump("the.ptdump", bytes_of(file));
  } catch (const Error& error) {
    return error.what();
  }
  return "";
}

TEST(Format, RecordsComeBackAsWritten) {
  testing::expect_property([](const std::vector<std::pair<uint64_t, std::string>>& records) {
    std::string file;
    RecordWriter writer(kDumpMagic, file);
    for (const auto& [address, body] : records) writer.write(Memory{address}, bytes_of(body));
    writer.finish();
    RecordReader reader(kDumpMagic, bytes_of(file));
    std::vector<std::pair<uint64_t, std::string>> read;
    while (const auto record = reader.next())
      read.emplace_back(record->head<Memory>().address, record->text());
    RC_ASSERT(reader.damage() == Damage::kNone);
    RC_ASSERT(read == records);
  });
}

TEST(Format, EveryTruncationIsNamed) {
  const std::string file = small_dump();
  for (size_t size = 0; size < file.size(); ++size) {
    EXPECT_THAT(complaint_about(file.substr(0, size)),
                AllOf(HasSubstr("the.ptdump"), HasSubstr("truncated")));
  }
}

TEST(Format, EveryFlippedBitIsNoticed) {
  const std::string file = small_dump();
  ASSERT_EQ(complaint_about(file), "");
  for (size_t bit = 0; bit < 8 * file.size(); ++bit) {
    std::string damaged = file;
    damaged[bit / 8] = static_cast<char>(damaged[bit / 8] ^ 1 << bit % 8);
    EXPECT_THAT(complaint_about(damaged), HasSubstr("the.ptdump")) << bit;
  }
}

TEST(Format, AForeignOrNewerFileIsNamed) {
  EXPECT_THAT(complaint_about("PERFILE2 and more"), HasSubstr("not a ptmon dump"));
  std::string newer = small_dump();
  newer[sizeof(Magic)] = kVersion + 1;
  EXPECT_THAT(complaint_about(newer), HasSubstr("Upgrade ptmon"));
}

TEST(Format, UnknownRecordsAndFieldsAreSkippedAndMissingFieldsAreZero) {
  const decoder::Dump dump = decoder::parse_dump(
      "", bytes_of(dump_with([](RecordWriter& writer) {
        writer.write_raw(static_cast<RecordType>(999), bytes_of("head"), bytes_of("body"));
        const std::array<uint64_t, 2> longer{0x2000, 5};
        writer.write_raw(RecordType::kMemory, std::as_bytes(std::span(longer)), bytes_of("x"));
        writer.write_raw(RecordType::kCost, std::as_bytes(std::span(longer)), {});
      })));
  ASSERT_EQ(dump.memory.size(), 1U);
  EXPECT_EQ(dump.memory[0].address, 0x2000U);
  EXPECT_EQ(dump.memory[0].bytes.size(), 1U);
  EXPECT_EQ(dump.cost.monitor_cpu, 5U);
  EXPECT_EQ(dump.cost.hits, 0U);
}

// The checksums hold, so this reaches everything behind them.
TEST(Format, RecordsOfAnyContentDecodeOrAreRefused) {
  testing::expect_property([] {
    const auto word = rc::gen::oneOf(
        rc::gen::inRange<uint64_t>(0, 6), rc::gen::arbitrary<uint64_t>(),
        rc::gen::map(rc::gen::inRange<uint64_t>(0, 25), [](uint64_t op) { return 8 << 8 | op; }));
    const std::string file = dump_with([&](RecordWriter& writer) {
      for (int count = *rc::gen::inRange(0, 30); count > 0; --count) {
        const auto head = *rc::gen::container<std::vector<uint64_t>>(28, word);
        const auto body = *rc::gen::container<std::vector<uint64_t>>(word);
        writer.write_raw(static_cast<RecordType>(*rc::gen::inRange(3, 13)),
                         std::as_bytes(std::span(head)), std::as_bytes(std::span(body)));
      }
    });
    decoder::Decoder decoder;
    localizer::Runs runs;
    runs.failed.push_back(decoder.decode(decoder::parse_dump("", bytes_of(file))));
    const localizer::Analysis analysis = localize(decoder.catalog(), runs);
    RC_ASSERT(localizer::report_as_json({decoder.catalog(), runs, analysis, "."}).starts_with("{"));
    RC_ASSERT(
        localizer::timeline_as_text(decoder.catalog(), runs.failed[0]).starts_with("/bin/service"));
  });
}

}  // namespace
}  // namespace ptmon::format
