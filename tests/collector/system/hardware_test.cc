// The same sources on the real processor. These skip where it lacks them.

#include "common/hardware/pmu_events.h"
#include "common/hardware/pt_event.h"
#include "decoder/decoder.h"
#include "tests/support/bugs.h"
#include "tests/support/pt/perf_script.h"

namespace ptmon::testing {
namespace {

using ::testing::HasSubstr;

class RealHardware : public SystemTest {
 protected:
  // Only a denial is a reason to skip. Hardware that opens and then misbehaves must fail.
  [[nodiscard]] std::string why_not(const std::string& source) const {
    const std::string text = run(ptmon({"doctor"}), {{"PTMON_DIR", scratch()}}).output;
    const size_t row = text.find("\n" + (source + "    ").substr(0, 7) + "missing");
    return row != std::string::npos ? text.substr(row + 1, text.find('\n', row + 1) - row) : "";
  }
};

class RealPt : public RealHardware {
 protected:
  void SetUp() override {
    if (!hardware::PtEvent::find()) GTEST_SKIP() << "this machine has no Intel PT";
    if (const std::string why = why_not("pt"); !why.empty()) GTEST_SKIP() << why;
  }

  [[nodiscard]] Environment traced() const {
    return monitored({{"PTMON_SOURCES", "pt,sync"}, {"PTMON_RECOVER", "off"}});
  }
};

class RealPmu : public RealHardware {
 protected:
  void SetUp() override {
    if (!hardware::has_pmu()) GTEST_SKIP() << "this machine has no PMU";
    if (const std::string why = why_not("pmu"); !why.empty()) GTEST_SKIP() << why;
  }
};

TEST_F(RealPt, DecodesTheDoctorsLoopExactly) {
  EXPECT_THAT(run(ptmon({"doctor"}), {{"PTMON_DIR", scratch()}}).output, HasSubstr("pt     ok"));
}

TEST_F(RealPt, NamesAnOrderViolationAndAnAtomicityViolation) {
  for (const Bug& bug : races()) {
    if (bug.source != "late_config.c" && bug.source != "lost_update.c") continue;
    fs::remove_all(folder());
    ASSERT_NE(run({subject(bug.program("O2")), bug.failing_order}, traced()).status, 0);
    for (const std::string& order : bug.passing_orders)
      ASSERT_EQ(run({subject(bug.program("O2")), order}, traced()).status, 0);
    expect_named(bug, report());
  }
}

TEST_F(RealPt, PerfDecodesAsManyInstructionsFromTheExport) {
  ASSERT_EQ(run({subject("pointers.O2")}, traced()).status, 0);
  ASSERT_EQ(run(pt_localize({"export", dumps().at(0), scratch() / "perf.data"})).status, 0);
  uint64_t instructions = 0;
  for (const auto& [tid, addresses] : instructions_by_perf(scratch() / "perf.data"))
    instructions += addresses.size();
  EXPECT_GT(instructions, 1'000U);
  EXPECT_EQ(decoder::Decoder()
                .decode(decoder::read_dump(dumps()[0]))
                .trace.value_or(BranchTrace())
                .instructions,
            instructions);
}

TEST_F(RealPmu, SamplesTheThreadsThatContend) {
  const Child child({subject("phases"), "contenders=2", "wait"},
                    monitored({{"PTMON_SOURCES", "pmu,sync"}, {"PTMON_BUDGET", "20"}}));
  EXPECT_TRUE(eventually([&] {
    decoder::Decoder decoder;
    std::set<ThreadId> threads;
    for (const Sample& sample : decoder.decode(decoder::read_dump(dump_live(child))).samples) {
      if (decoder.catalog().site(sample.site).function == "contend") threads.insert(sample.thread);
    }
    return threads.size() == 2;
  }));
}

}  // namespace
}  // namespace ptmon::testing
