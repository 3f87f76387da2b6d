// Debug sections that are compressed, in the program or in a file of their own.

#include <elf.h>

#include <csignal>
#include <fstream>
#include <regex>

#include "tests/support/bugs.h"

namespace ptmon::testing {
namespace {

using ::testing::AllOf;
using ::testing::HasSubstr;
using ::testing::Not;

class CompressedDebug : public SystemTest {
 protected:
  void SetUp() override {
    fs::copy_file(original_, program_);
    ASSERT_EQ(run({program_, "cwu"}, monitored({{"PTMON_RECOVER", "off"}})).status, -SIGSEGV);
  }

  static void compress(const std::string& method, const fs::path& from, const fs::path& to) {
    ASSERT_EQ(run({"objcopy", "--compress-debug-sections=" + method, from, to}).status, 0);
    if (method == "zstd") {
      ASSERT_THAT(run({"readelf", "--section-details", to}).output, HasSubstr("ZSTD"));
    }
  }

  void split_off_debug_file() const {
    ASSERT_EQ(run({"objcopy", "--only-keep-debug", original_, debug_}).status, 0);
    ASSERT_EQ(run({"strip", program_}).status, 0);
  }

  // The offset counts from the compression header of .debug_info.
  static void overwrite(const fs::path& path, size_t offset, uint32_t value) {
    const std::string sections = run({"readelf", "--sections", "--wide", path}).output;
    std::smatch match;
    ASSERT_TRUE(std::regex_search(sections, match, std::regex(R"(\.debug_info +\w+ +\w+ (\w+))")));
    std::fstream file(path, std::ios::in | std::ios::out | std::ios::binary);
    file.seekp(static_cast<std::streamoff>(std::stoul(match[1], nullptr, 16) + offset));
    file.write(reinterpret_cast<const char*>(&value), sizeof value);
  }

  void expect_lines_and_names() const {
    const Outcome outcome = run(pt_localize({folder()}));
    EXPECT_EQ(outcome.errors, "");
    EXPECT_THAT(outcome.output, HasSubstr("job::label"));
    for (const int line : racy_lines("cleared_field.c"))
      EXPECT_THAT(outcome.output, HasSubstr("cleared_field.c:" + std::to_string(line)));
  }

  static auto warns(const fs::path& file, const std::string& cause) {
    return AllOf(HasSubstr(file.string() + ": its section .debug_info " + cause),
                 HasSubstr("--debug-dir"));
  }

  const fs::path original_ = subject("cleared_field.O2");
  const fs::path program_ = scratch() / "service";
  const fs::path debug_ = scratch() / "service.debug";
};

TEST_F(CompressedDebug, GivesLinesFromTheProgram) {
  for (const char* method : {"zstd", "zlib", "zlib-gnu"}) {
    SCOPED_TRACE(method);
    compress(method, original_, program_);
    expect_lines_and_names();
  }
}

TEST_F(CompressedDebug, GivesLinesFromADebugFile) {
  split_off_debug_file();
  compress("zstd", debug_, debug_);
  expect_lines_and_names();
}

TEST_F(CompressedDebug, GivesNamesFromWhatDwzHasSplitOff) {
  split_off_debug_file();
  const fs::path twin = scratch() / "twin";
  const fs::path shared = scratch() / "shared";
  fs::copy_file(debug_, twin);
  ASSERT_EQ(run({"dwz", "-m", shared, "-M", shared, debug_, twin}).status, 0);
  compress("zstd", debug_, debug_);
  compress("zstd", shared, shared);
  expect_lines_and_names();
}

TEST_F(CompressedDebug, ASectionThatCannotBeReadIsAWarning) {
  struct Damage {
    const char* method;
    size_t offset;
    uint32_t value;
    const char* cause;
  };
  constexpr size_t kSize = offsetof(Elf64_Chdr, ch_size);
  for (const Damage& damage : {
           Damage{"zstd", offsetof(Elf64_Chdr, ch_type), 77, "has compression type 77"},
           Damage{"zstd", sizeof(Elf64_Chdr), 0, "is damaged (zstd: "},
           Damage{"zstd", kSize, 1, "is damaged (zstd: "},
           Damage{"zstd", kSize, 1 << 20, "is damaged (it is cut short)"},
           Damage{"zstd", kSize + 4, UINT32_MAX, "is damaged (its size is impossible)"},
           Damage{"zlib", sizeof(Elf64_Chdr), 0, "is damaged"},
       }) {
    compress(damage.method, original_, program_);
    overwrite(program_, damage.offset, damage.value);
    const Outcome outcome = run(pt_localize({folder()}));
    EXPECT_EQ(outcome.status, 0);
    EXPECT_THAT(outcome.errors, warns(program_, damage.cause));
    EXPECT_THAT(outcome.output, Not(HasSubstr("cleared_field.c:")));
  }
}

TEST_F(CompressedDebug, ADamagedDebugFileIsNamedByEachTool) {
  split_off_debug_file();
  compress("zstd", debug_, debug_);
  overwrite(debug_, sizeof(Elf64_Chdr), 0);
  for (const Command& command : {pt_localize({folder()}), ptmon({"audit", program_}),
                                 ptmon({"audit", program_, "--site", "cleared_field.c:1"})}) {
    EXPECT_THAT(run(command).errors, warns(debug_, "is damaged")) << command.back();
  }
}

TEST_F(CompressedDebug, ASoundCopyTakesThePlaceOfADamagedOne) {
  compress("zstd", original_, program_);
  overwrite(program_, sizeof(Elf64_Chdr), 0);
  compress("zstd", original_, debug_);
  expect_lines_and_names();
}

}  // namespace
}  // namespace ptmon::testing
