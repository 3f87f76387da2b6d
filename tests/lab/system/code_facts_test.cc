// Where reads lead in facts/subject.cc: unoptimized, optimized and stripped.

#include "lab/predict/code_facts.h"

#include <gmock/gmock.h>

#include "tests/lab/subject_file.h"

namespace ptmon::testing {
namespace {

using lab::CodeFacts;
using lab::FailureSite;
using lab::ReadFacts;

std::string facts_subject(const std::string& build) {
  return PTMON_BUILD "/tests/subjects/facts/facts_subject." + build;
}

class CodeFactsOf : public ::testing::TestWithParam<std::string> {
 protected:
  static bool is_stripped() { return GetParam() == "stripped"; }

  void load(CodeFacts::Options options) {
    facts_ = std::make_unique<CodeFacts>(std::move(options));
    lab::LoadedModule module = file_.module();
    module.path = facts_subject(GetParam());
    facts_->add_modules({module});
  }

  void SetUp() override { load({}); }

  ReadFacts of(const std::string& global) { return facts_->of(file_.accesses_of(global).at(0)); }

  void expect_site(std::optional<FailureSite> site, const std::vector<std::string>& globals) {
    for (const std::string& global : globals) EXPECT_EQ(of(global).failure_site, site) << global;
  }

  SubjectFile file_{facts_subject(is_stripped() ? "O2" : GetParam())};
  std::unique_ptr<CodeFacts> facts_;
};

TEST_P(CodeFactsOf, ReadsThatReachFailureSites) {
  expect_site(
      FailureSite::kAssertion,
      {"asserted", "asserted_after_assertion", "asserted_by_caller", "asserted_by_callee",
       "asserted_as_result", "asserted_as_out_parameter", "asserted_as_flag", "fatal_in_wrapper"});
  expect_site(FailureSite::kErrorMessage, {"complained_of", "streamed_to_cerr"});
  expect_site(FailureSite::kExitStatus, {"exit_code", "main_result"});
  expect_site(FailureSite::kLoop, {"polled", "polled_by_caller", "waited_for"});
  expect_site(FailureSite::kOutput, {"printed", "streamed"});
  expect_site(std::nullopt, {"idle", "not_printed", "reported", "loop_bound", "pointer"});
  EXPECT_EQ(facts_->of(file_.calls_of("memcmp").at(0)).failure_site, FailureSite::kAssertion);
}

TEST_P(CodeFactsOf, ReadsWithinTheDistance) {
  EXPECT_EQ(of("asserted").distance, 1);
  EXPECT_EQ(of("asserted_as_flag").distance, 3);
  EXPECT_EQ(of("asserted_far").failure_site, std::nullopt);
  load({.distance = 5, .failure_functions = {}});
  EXPECT_EQ(of("asserted_far").failure_site, FailureSite::kAssertion);
  EXPECT_EQ(of("asserted_far").distance, 5);
  load({.distance = 0, .failure_functions = {}});
  EXPECT_EQ(of("asserted").failure_site, std::nullopt);
  EXPECT_TRUE(of("pointer").is_dereferenced);
}

TEST_P(CodeFactsOf, FunctionsThatTheUserNames) {
  load({.distance = 4, .failure_functions = {"report_damage", "sched_yield", "absent"}});
  EXPECT_EQ(of("loop_bound").failure_site, FailureSite::kNamed);
  if (is_stripped()) {
    EXPECT_THAT(facts_->unknown_functions(), ::testing::ElementsAre("report_damage", "absent"));
    return;
  }
  EXPECT_EQ(of("reported").failure_site, FailureSite::kNamed);
  EXPECT_THAT(facts_->unknown_functions(), ::testing::ElementsAre("absent"));
}

TEST_P(CodeFactsOf, PointersAndIndices) {
  for (const char* global : {"pointer", "pointer_for_caller", "pointer_for_callee", "text", "lock",
                             "callback", "array"}) {
    EXPECT_TRUE(of(global).is_dereferenced) << global;
  }
  for (const char* global : {"subscript", "ring_position", "byte_subscript", "length"}) {
    EXPECT_TRUE(of(global).is_index) << global;
    EXPECT_FALSE(of(global).is_dereferenced) << global;
  }
  EXPECT_FALSE(of("compared_pointer").is_dereferenced);
  EXPECT_FALSE(of("pointer").is_index);
  EXPECT_FALSE(of("printed").is_index);
}

TEST_P(CodeFactsOf, ReadsThatDecideTheirLoop) {
  for (const lab::SiteKey copy : file_.accesses_of("polled")) {
    EXPECT_TRUE(facts_->of(copy).decides_loop_exit);
  }
  EXPECT_TRUE(of("polled_by_caller").decides_loop_exit);
  EXPECT_FALSE(of("loop_bound").decides_loop_exit);
  EXPECT_FALSE(of("waited_for").decides_loop_exit);
}

TEST_P(CodeFactsOf, AnyByteOfTheFile) {
  const lab::LoadedModule module = file_.module();
  size_t feeding = 0;
  for (uint64_t at = module.head.begin; at < module.head.end; ++at) {
    feeding += facts_->of(lab::site_key(1, at - module.head.bias)).failure_site ? 1 : 0;
  }
  EXPECT_GT(feeding, 0);
}

INSTANTIATE_TEST_SUITE_P(Builds, CodeFactsOf, ::testing::Values("O0", "O2", "stripped"),
                         [](const auto& build) { return build.param; });

TEST(CodeFacts, PassesOverModulesThatItCannotUse) {
  const SubjectFile file(facts_subject("O2"));
  const lab::SiteKey read = file.accesses_of("asserted").at(0);
  std::vector modules(3, file.module());
  modules[0].is_probed = false;
  modules[1].path += ".gone";
  modules[2].path = facts_subject("O0");
  for (const lab::LoadedModule& module : modules) {
    CodeFacts facts({});
    facts.add_modules({module});
    EXPECT_EQ(facts.of(read).failure_site, std::nullopt) << module.path;
  }
}

TEST(CodeFacts, FollowsAResultOutOfALibrary) {
  const SubjectFile library(PTMON_BUILD "/tests/subjects/facts/libfacts_library.so");
  const lab::SiteKey read = library.accesses_of("level").at(0);
  lab::LoadedModule program = SubjectFile(facts_subject("O2")).module();
  program.number = 2;
  CodeFacts facts({});
  facts.add_modules({program, library.module()});
  EXPECT_EQ(facts.of(read).failure_site, FailureSite::kAssertion);
}

}  // namespace
}  // namespace ptmon::testing
