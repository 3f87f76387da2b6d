#include <gmock/gmock.h>

#include "common/error.h"
#include "common/format/record_reader.h"
#include "localizer/localize.h"
#include "localizer/runs/run_reader.h"
#include "report/report.h"
#include "tests/support/property.h"

namespace ptmon::format {
namespace {

using ::testing::AllOf;
using ::testing::ElementsAre;
using ::testing::FieldsAre;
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
  newer[sizeof(Magic)] = kBlockVersion + 1;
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

TEST(Format, ArgumentsKeepEmptyOnesAndSayHowManyAreLeftOut) {
  using std::string_view_literals::operator""sv;
  const decoder::Dump dump = decoder::parse_dump(
      "", bytes_of(dump_with([](RecordWriter& writer) {
        writer.write(Arguments{.left_out = 2}, bytes_of("service\0\0two words\0"sv));
      })));
  EXPECT_THAT(dump.arguments, ElementsAre("service", "", "two words"));
  EXPECT_EQ(dump.arguments_left_out, 2U);
  EXPECT_THAT(decoder::parse_dump("", bytes_of(small_dump())).arguments, ElementsAre());
}

TEST(Format, ZerosAreToldFromMemoryThatWasNotCaptured) {
  const decoder::Dump dump = decoder::parse_dump("", bytes_of(dump_with([](RecordWriter& writer) {
                                                   writer.write(ZeroMemory{0x1000, 6});
                                                   writer.write(Memory{0x1002}, bytes_of("ab"));
                                                 })));
  std::string bytes(8, '?');
  EXPECT_EQ(dump.read_memory(0x1000, std::as_writable_bytes(std::span(bytes))), 6U);
  EXPECT_EQ(bytes, std::string("\0\0ab\0\0??", 8));
}

TEST(Format, ARecoveredDumpLosesOnlyTheFreesThatCertainlyCameAfterTheFailure) {
  const std::string file = dump_with([](RecordWriter& writer) {
    writer.write(Process{.dumped_at = 900, .pid = 7, .signalled_at = 500});
    writer.write(Recovery{.outcome = Outcome::kRecovered, .is_dumped_later = 1});
    const std::array<PastFree, 3> frees{{{16, 1, 100, 200}, {32, 2, 400, 600}, {48, 3, 501, 600}}};
    writer.write(PastFrees{.thread = 4}, std::as_bytes(std::span(frees)));
  });
  EXPECT_THAT(decoder::parse_dump("", bytes_of(file)).past_frees,
              ElementsAre(FieldsAre(16, 1, 4, 100, 200), FieldsAre(32, 2, 4, 400, 600)));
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
        const int type = *rc::gen::oneOf(rc::gen::inRange(3, 13), rc::gen::inRange(36, 40));
        writer.write_raw(static_cast<RecordType>(type), std::as_bytes(std::span(head)),
                         std::as_bytes(std::span(body)));
      }
    });
    localizer::RunReader reader;
    localizer::Runs runs;
    runs.failed.push_back(reader.read(decoder::parse_dump("", bytes_of(file))));
    const localizer::Analysis analysis = localize(reader.catalog(), runs);
    RC_ASSERT(report::report_as_json({reader.catalog(), runs, analysis, "."}).starts_with("{"));
    RC_ASSERT(
        report::timeline_as_text(reader.catalog(), runs.failed[0]).starts_with("/bin/service"));
  });
}

}  // namespace
}  // namespace ptmon::format
