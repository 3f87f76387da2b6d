// `ptmon doctor` on machines with Intel PT or a PMU.

#include "tests/support/machine/machine_test.h"

namespace ptmon::testing {
namespace {

using ::testing::HasSubstr;

class Doctor : public MachineTest {
 protected:
  std::string diagnosis() {
    const Outcome outcome =
        run(on_machine(ptmon({"doctor"}), {{"PTMON_DIR", folder()}, {"LD_BIND_NOW", "1"}}));
    EXPECT_EQ(outcome.status, 0) << outcome.errors;
    return outcome.output;
  }
};

TEST_F(Doctor, TracesAndSamplesAKnownLoop) {
  devices.merge(sapphire_rapids_pmu());
  EXPECT_THAT(diagnosis(), AllOf(HasSubstr("pt     ok       a known loop was traced"),
                                 HasSubstr("pmu    ok       PEBS named the variable")));
}

TEST_F(Doctor, NoticesATraceThatDecodesToTheWrongTime) {
  devices["intel_pt/tsc_art_ratio"] = "168000:2";
  EXPECT_THAT(diagnosis(), HasSubstr("pt     broken   the trace's clock"));
}

TEST_F(Doctor, PointsToTheFileThatLiftsALimit) {
  lockable_kb = 20;
  devices.merge(zen_pmu(false));
  const std::string text = diagnosis();
  EXPECT_THAT(text, AllOf(HasSubstr("pt     missing  the limit on locked memory"),
                          HasSubstr("kernel-config/60-ptmon-limits.conf"),
                          HasSubstr("pmu    ok       cycle samples"),
                          HasSubstr("kernel-config/README.md on IBS")));
  for (size_t at = 0; (at = text.find("kernel-config/", at)) != std::string::npos; ++at) {
    std::string file = text.substr(at, text.find_first_of(" ,\n", at) - at);
    if (file.ends_with('.')) file.pop_back();
    EXPECT_TRUE(fs::exists(fs::path(PTMON_SOURCE) / file)) << file;
  }
}

TEST_F(Doctor, NamesAnotherUserOfTheTrace) {
  trace_error = EBUSY;
  EXPECT_THAT(diagnosis(),
              HasSubstr("pt     missing  another tool is using it. End the `perf record`"));
}

}  // namespace
}  // namespace ptmon::testing
