// What is left of a real dump that was cut short or damaged.

#include <fstream>

#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using ::testing::AllOf;
using ::testing::HasSubstr;

class DamagedDump : public SystemTest {
 protected:
  void SetUp() override {
    run({subject("multitude"), "100", "varied"}, monitored({{"PTMON_RECOVER", "off"}}));
    dump_ = dumps("failed").at(0);
  }

  // Returns the salvaged timeline.
  std::string expect_refused_but_salvaged(const std::string& cause) {
    const Outcome refused = run(pt_localize({dump_}));
    EXPECT_EQ(refused.status, 2);
    EXPECT_THAT(refused.errors, AllOf(HasSubstr(cause), HasSubstr("timeline --salvage")));
    const Outcome salvaged = run(pt_localize({"timeline", "--salvage", dump_}));
    EXPECT_EQ(salvaged.status, 0) << salvaged.errors;
    EXPECT_THAT(salvaged.output,
                AllOf(HasSubstr("SIGSEGV"), HasSubstr("in use_config"), HasSubstr(cause)));
    return salvaged.output;
  }

  fs::path dump_;
};

TEST_F(DamagedDump, ItsFirstTenthHasTheFailureAndItsStack) {
  fs::resize_file(dump_, fs::file_size(dump_) / 10);
  expect_refused_but_salvaged("truncated");
}

TEST_F(DamagedDump, ThreadsBeyondAHoleAreKept) {
  const auto middle = static_cast<std::streamoff>(fs::file_size(dump_) / 2);
  std::fstream(dump_, std::ios::in | std::ios::out).seekp(middle) << std::string(40'000, '\0');
  EXPECT_THAT(expect_refused_but_salvaged("corrupt"), HasSubstr("in clear_config"));
}

}  // namespace
}  // namespace ptmon::testing
