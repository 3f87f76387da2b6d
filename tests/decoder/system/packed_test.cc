// Dumps that were packed for transfer, by the real tools.

#include <fstream>

#include "common/format/dump.h"
#include "common/format/record_writer.h"
#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using ::testing::AllOf;
using ::testing::HasSubstr;

class PackedDump : public SystemTest {
 protected:
  void SetUp() override {
    run({subject("late_config.O2"), "rw"}, monitored({{"PTMON_RECOVER", "off"}}));
    dump_ = dumps("failed").at(0);
  }

  // In the dump folder. The script gets the dump's name as $1, and pt-localize as $2.
  Outcome shell(const std::string& script) {
    return run(
        {"/bin/sh", "-ec", "cd \"$0\"; " + script, folder(), dump_.filename(), pt_localize({})[0]});
  }

  fs::path dump_;
};

class CompressedDump : public PackedDump, public ::testing::WithParamInterface<std::string> {};

TEST_P(CompressedDump, OpensInAFolderByItselfAndThroughAPipe) {
  ASSERT_EQ(shell(GetParam() + R"( <"$1" >any-name; rm "$1")").status, 0);
  const Report found = report();
  EXPECT_EQ(found.errors, "");
  EXPECT_EQ(found.findings.size(), 1U);
  EXPECT_EQ(timeline(fs::path(folder()) / "any-name").verdict, "failed");
  EXPECT_THAT(shell(R"(cat any-name | "$2" timeline -)").output, HasSubstr("SIGSEGV"));
}

TEST_P(CompressedDump, IsCalledTruncatedIfItIs) {
  const Outcome outcome = shell(GetParam() + R"( <"$1" >whole; head -c -3 whole >cut; "$2" cut)");
  EXPECT_EQ(outcome.status, 2);
  EXPECT_THAT(outcome.errors, AllOf(HasSubstr("cut: truncated"), HasSubstr(GetParam())));
}

TEST_P(CompressedDump, MayConsistOfSeveralStreams) {
  const std::string& tool = GetParam();
  const Outcome outcome = shell(R"((head -c 100 "$1" | )" + tool + R"(; tail -c +101 "$1" | )" +
                                tool + R"() >parts; "$2" parts)");
  EXPECT_EQ(outcome.status, 0) << outcome.errors;
}

INSTANTIATE_TEST_SUITE_P(Tools, CompressedDump, ::testing::Values("gzip", "xz", "zstd", "bzip2"),
                         name_of_case);

TEST_F(PackedDump, AnArchiveIsNamedWithTheCommandThatUnpacksIt) {
  EXPECT_THAT(shell(R"(tar -cf a "$1"; "$2" a)").errors,
              AllOf(HasSubstr("a: not a ptmon dump, but a tar archive."), HasSubstr("`tar -xf`")));
  EXPECT_THAT(shell(R"(tar -czf b "$1"; "$2" b)").errors,
              AllOf(HasSubstr("a tar archive inside gzip data"), HasSubstr("with `tar -xf`")));
  const Report found = report();
  EXPECT_EQ(found.findings.size(), 1U);
  EXPECT_THAT(found.errors, HasSubstr("a tar archive"));
}

TEST_F(PackedDump, SomethingElseInsideIsRefusedWithoutBeingReadToItsEnd) {
  const Outcome outcome =
      shell(R"(head -c 10000000 /dev/zero | gzip | head -c -9 >zeros; "$2" zeros)");
  EXPECT_EQ(outcome.status, 2);
  EXPECT_THAT(outcome.errors, HasSubstr("gzip data with something else in it"));
}

TEST_F(PackedDump, OpensUnderTwoLayersButNotUnderEndlessOnes) {
  EXPECT_EQ(shell(R"(xz <"$1" | gzip >two; "$2" two)").status, 0);
  EXPECT_THAT(shell(R"(gzip <two | gzip >four; "$2" four)").errors, HasSubstr("Unpack it with"));
}

TEST_F(PackedDump, ACopyBesideItsOriginalCountsOnce) {
  // Unlike others, each failure that a process outlives counts as a run.
  std::string contents;
  format::RecordWriter writer(format::kDumpMagic, contents);
  writer.write(format::Process{.run_id = 1, .pid = 7, .verdict = format::Verdict::kFailed});
  writer.write(format::Recovery{.outcome = format::Outcome::kRecovered});
  writer.finish();
  std::ofstream(dump_) << contents;
  ASSERT_EQ(shell(R"(gzip --keep "$1")").status, 0);
  EXPECT_EQ(report().failed, 1);
}

}  // namespace
}  // namespace ptmon::testing
