// `ptmon audit` says of a site what the library would do there.

#include <fstream>

#include "tests/support/recovery_test.h"

namespace ptmon::testing {
namespace {

using ::testing::AllOf;
using ::testing::ContainsRegex;
using ::testing::HasSubstr;

class Audit : public RecoveryTest {
 protected:
  static Outcome audit(const std::string& program, Command more = {}) {
    more.insert(more.begin(), {"audit", subject(program)});
    return run(ptmon(more));
  }
};

TEST_F(Audit, ListsEachKindOfSiteAndWhyItIsRefused) {
  EXPECT_THAT(
      audit("survivors.O2").output,
      AllOf(ContainsRegex("memory-access +recoverable [^\n]* in null_pointer: rolls back to"),
            ContainsRegex("memory-access +through-callers [^\n]* in third"),
            ContainsRegex("division +recoverable [^\n]* in division"),
            ContainsRegex("indirect-call +recoverable [^\n]* in null_function"),
            ContainsRegex("library-read +recoverable [^\n]* in null_string"),
            ContainsRegex("assertion +recoverable [^\n]* in assertion"),
            ContainsRegex("check +recoverable [^\n]* in wrong_output"),
            ContainsRegex("lock +recoverable [^\n]* in under_two_locks")));
  EXPECT_THAT(audit("objects.O2").output,
              ContainsRegex("refused [^\n]* in store_in_handler: [^\n]* repeated \\(objects.cc:"));
}

TEST_F(Audit, StrippingChangesNoCount) {
  const auto counts = [](const std::string& program) {
    const std::string summary = audit(program, {"--summary"}).output;
    return summary.substr(summary.find(':'));
  };
  EXPECT_THAT(counts("survivors.O2"), ContainsRegex("all +[1-9]"));
  EXPECT_EQ(counts("survivors.stripped"), counts("survivors.O2"));
}

TEST_F(Audit, GivesTheSettingForFixMode) {
  const std::string site =
      "recovery/survivors.c:" + std::to_string(line_of("survivors.c", "// needs a checkpoint"));
  EXPECT_THAT(audit("survivors.O2", {"--site", site}).output,
              ContainsRegex("Next: [^\n]*PTMON_FIX=survivors.O2\\+0x"));
  EXPECT_THAT(
      audit("survivors.O2", {"--site", site, "--format", "json"}).output,
      AllOf(HasSubstr(R"("prospect": "fix-mode")"), HasSubstr(R"("reason": "overwritten-input")")));
}

TEST_F(Audit, KnowsAProgramsOwnAssertionFunctions) {
  EXPECT_THAT(audit("survivors.O2", {"--assert-functions", "own_assert_failed"}).output,
              ContainsRegex("assertion +recoverable [^\n]* in own_assertion"));
  EXPECT_THAT(audit("survivors.O2", {"--assert-functions", "missing"}).errors,
              HasSubstr("no assertion function missing"));
}

TEST_F(Audit, BadInputIsNamed) {
  std::ofstream(scratch() / "text") << "not a program";
  for (const auto& [arguments, cause] : std::map<Command, std::string>{
           {{scratch() / "text"}, "not an x86-64 ELF file"},
           {{scratch() / "missing"}, "No such file"},
           {{subject("survivors.O2"), "--site", "survivors.c"}, "give FILE:LINE"},
           {{subject("survivors.O2"), "--site", "survivors.c:1"}, "nothing there can fail"},
           {{subject("survivors.stripped"), "--site", "survivors.c:40"}, "no debug information"}}) {
    Command command = ptmon({"audit"});
    command.insert(command.end(), arguments.begin(), arguments.end());
    const Outcome outcome = run(command);
    EXPECT_EQ(outcome.status, 2);
    EXPECT_THAT(outcome.errors, HasSubstr(cause));
  }
}

}  // namespace
}  // namespace ptmon::testing
