// A C++ runtime that is linked into the program is still the runtime.

#include "tests/support/bugs.h"

namespace ptmon::testing {
namespace {

class StaticRuntime : public SystemTest {
 protected:
  Report report_of(const std::string& name, const std::string& order) {
    const Environment settings = monitored({{"PTMON_RECOVER", "off"}, {"PTMON_SOURCES", "sync"}});
    EXPECT_NE(run({subject(name + ".static"), order}, settings).status, 0);
    return report();
  }

  static void expect_racy_lines(const Report& found, const std::string& source) {
    ASSERT_FALSE(found.findings.empty());
    EXPECT_THAT(lines_of(found.findings[0], source), ::testing::IsSupersetOf(racy_lines(source)));
    for (const ReportedAccess& access : found.findings[0].accesses)
      EXPECT_THAT(access.file, ::testing::EndsWith(source));
  }
};

TEST_F(StaticRuntime, AFailureInsideItIsPlacedAtTheProgramsCall) {
  EXPECT_THAT(report_of("thrown_state", "arb").symptoms,
              ::testing::ElementsAre("uncaught exception"));
  EXPECT_THAT(run(pt_localize({folder()})).output,
              ::testing::HasSubstr("exception in thread 2 at thrown_state.cc:17"));
}

TEST_F(StaticRuntime, ItsRoutinesAreKnownToChangeAContainer) {
  expect_racy_lines(report_of("registry", "cwu"), "registry.cc");
}

TEST_F(StaticRuntime, TheProgramsOwnInstancesAreNoPartOfItWithoutDebugInformation) {
  const Report found = report_of("inlined_body", "rw");
  ASSERT_FALSE(found.findings.empty());
  EXPECT_THAT(found.findings[0].variables, ::testing::ElementsAre("published"));
}

TEST_F(StaticRuntime, ItsOperatorDeleteIsNotTheCodeThatFreed) {
  expect_racy_lines(report_of("early_delete", "du"), "early_delete.cc");
}

}  // namespace
}  // namespace ptmon::testing
