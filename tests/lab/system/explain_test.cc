// The statistical methods on what real hunts leave.

#include "decoder/dump/dump.h"
#include "tests/lab/marked_source.h"
#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using ::testing::Contains;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsSupersetOf;

class Explain : public SystemTest {
 protected:
  void hunt(const std::string& program, const Command& options = {}) {
    Command command = ptmon({"hunt", "--dir", folder()});
    command.insert(command.end(), options.begin(), options.end());
    command.insert(command.end(), {"--", program});
    const Outcome outcome = run(command);
    ASSERT_EQ(outcome.status, 1) << outcome.output << outcome.errors;
  }

  // Returns its dump.
  std::string trace(const Command& program) {
    Command command = ptmon({"hunt", "--trace-only", "--dir", scratch() / "unit", "--"});
    command.insert(command.end(), program.begin(), program.end());
    const std::string output = run(command).output;
    return output.substr(0, output.find('\n'));
  }

  // Those that rank first or tie for it, each with its invariants.
  std::map<std::string, std::vector<std::string>> first_functions(Command options = {}) {
    options.insert(options.end(), {"--method", "invariants"});
    std::map<std::string, std::vector<std::string>> functions;
    for (const ReportedFinding& finding : report(options).findings) {
      if (functions.empty() || finding.is_tied) functions[finding.function] = finding.invariants;
    }
    return functions;
  }
};

class InvariantsOf : public Explain, public ::testing::WithParamInterface<std::string> {};

TEST_P(InvariantsOf, ProducerAndConsumerBlamePush) {
  hunt(explained("producer_consumer." + GetParam()));
  EXPECT_THAT(first_functions()["SyncStack::push"], Contains("this->size_ <= 2"));
  const std::string unit = trace({explained("producer_consumer." + GetParam()), "unit"});
  EXPECT_THAT(first_functions({"--reference", unit})["SyncStack::push"],
              Contains("this->has_overflowed_ == false"));
}

TEST_P(InvariantsOf, ThePhilosophersBlamePickingUp) {
  hunt(explained("philosophers." + GetParam()));
  EXPECT_THAT(first_functions()["Chopstick::pick_up"], Contains("every call returns"));
}

TEST_P(InvariantsOf, ReorderBlamesSet) {
  hunt(explained("reorder." + GetParam()));
  EXPECT_THAT(first_functions()["SetCheck::set"], Contains("return == true"));
  // The reference is of the other build, and is matched by names.
  const std::string unit =
      trace({explained(GetParam() == "O0" ? "reorder.O2" : "reorder.O0"), "unit"});
  EXPECT_THAT(first_functions({"--reference", unit})["SetCheck::set"], Contains("return == true"));
}

TEST_P(InvariantsOf, ProbesReadParametersResultsGlobalsAndFields) {
  const decoder::Dump dump = decoder::read_dump(trace({explained("values." + GetParam())}));
  const CallTable& table = dump.hunt.value().calls;
  std::vector<std::string> rows;
  for (const ProbedCall& call : table.calls) {
    const ProbedFunction& function = table.functions[call.head.function];
    if (call.head.end != format::CallEnd::kReturned)
      rows.push_back(function.name + " is left otherwise");
    if (call.head.caller < table.functions.size())
      rows.push_back(table.functions[call.head.caller].name + " calls " + function.name);
    const auto text = [](std::optional<int64_t> value) {
      return value ? std::to_string(*value) : "?";
    };
    for (size_t index = 0; index < function.variables.size(); ++index) {
      rows.push_back(function.name + " " + function.variables[index].name + " " +
                     text(call.at_entry(index)) + " " + text(call.at_exit(index)));
    }
  }
  EXPECT_THAT(
      rows, IsSupersetOf({"deposit amount -2 ?", "deposit is_final 1 ?", "deposit return ? 98",
                          "deposit account->balance 100 98", "deposit account->limits.low -1 -1",
                          "deposit account->limits.high 200 200", "deposit account->version 7 8",
                          "deposit account->next 0 0", "deposit deposits 40 41",
                          "forward deposits 40 41", "forward return ? 98", "forward calls deposit",
                          "refuse is left otherwise", "main calls widen", "widen range.low -1 -3",
                          "seventh f 6 ?", "seventh g -21 ?"}));
}

INSTANTIATE_TEST_SUITE_P(Explain, InvariantsOf, ::testing::Values("O0", "O2"),
                         [](const auto& test) { return test.param; });

TEST_F(Explain, CompanionsCountNeitherAsFailedNorAsPassed) {
  hunt(explained("reorder.O2"), {"--companions", "9"});
  const Report all = report();
  EXPECT_EQ(all.failed, 1);
  EXPECT_EQ(all.passed, static_cast<int>(dumps("passed").size()));
  EXPECT_THAT(all.findings.at(0).methods, ElementsAre("hunt", "patterns", "invariants"));
  const fs::path companions = fs::path(folder()) / "companions";
  EXPECT_THAT(run(pt_localize({companions})).output, HasSubstr("9 failed runs, 9 passing runs"));
}

TEST_F(Explain, WithoutCompanionsAHuntLeavesNone) {
  hunt(explained("reorder.O2"), {"--companions", "0"});
  EXPECT_FALSE(fs::exists(fs::path(folder()) / "companions"));
  EXPECT_THAT(run(pt_localize({folder(), "--method", "invariants"})).output,
              HasSubstr("companions"));
}

TEST_F(Explain, PatternsAndFalconNameALostUpdate) {
  hunt(PTMON_BUILD "/tests/subjects/corpus/lost_increment");
  const ReportedFinding confirmed = report().findings.at(0);
  const auto lines = [](const ReportedFinding& finding) {
    std::set<int> all;
    for (const ReportedAccess& access : finding.accesses) all.insert(access.line);
    return all;
  };
  for (const char* method : {"patterns", "falcon"}) {
    const ReportedFinding finding = report({"--method", method}).findings.at(0);
    EXPECT_THAT(finding.methods, ElementsAre(method));
    EXPECT_THAT(lines(finding), ::testing::IsSubsetOf(lines(confirmed))) << method;
  }
}

TEST_F(Explain, AReferenceWithoutValuesIsRefused) {
  hunt(explained("reorder.O2"), {"--companions", "0"});
  const Outcome outcome = run(pt_localize({folder(), "--reference", folder()}));
  EXPECT_EQ(outcome.status, 2);
  EXPECT_THAT(outcome.errors, HasSubstr("--trace-only"));
}

}  // namespace
}  // namespace ptmon::testing
