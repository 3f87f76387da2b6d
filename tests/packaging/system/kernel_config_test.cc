// The files of kernel-config/ are only read here, never applied.

#include <fstream>
#include <nlohmann/json.hpp>
#include <regex>
#include <sstream>

#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using Json = nlohmann::json;
using ::testing::ElementsAre;
using ::testing::HasSubstr;

fs::path config_folder() { return PTMON_SOURCE "/kernel-config"; }

std::string text_of(const fs::path& file) {
  std::ostringstream text;
  text << std::ifstream(file).rdbuf();
  return text.str();
}

std::string config(const std::string& name) { return text_of(config_folder() / name); }
Json rule() { return Json::parse(config("seccomp-rule.json")); }

// What follows `start`, on each line that begins with it.
std::vector<std::string> settings(const std::string& name, const std::string& start) {
  std::vector<std::string> values;
  std::istringstream lines(config(name));
  for (std::string line; std::getline(lines, line);) {
    if (line.starts_with(start)) values.push_back(line.substr(start.size()));
  }
  return values;
}

class KernelConfig : public SystemTest {};

TEST_F(KernelConfig, ReadmeCoversEveryFile) {
  std::vector<std::string> files;
  for (const fs::directory_entry& entry : fs::directory_iterator(config_folder())) {
    if (entry.path().filename() != "README.md") files.push_back(entry.path().filename());
  }
  std::vector<std::string> rows = settings("README.md", "| [`");
  for (std::string& row : rows) row.resize(row.find('`'));
  ASSERT_FALSE(files.empty());
  EXPECT_THAT(rows, ::testing::UnorderedElementsAreArray(files));
}

std::string library_sources() {
  std::string sources;
  for (const char* folder : {PTMON_SOURCE "/collector", PTMON_SOURCE "/common/os"}) {
    for (const fs::directory_entry& entry : fs::recursive_directory_iterator(folder)) {
      if (entry.is_regular_file()) sources += text_of(entry.path());
    }
  }
  return sources;
}

TEST_F(KernelConfig, ReadmeListsEveryCallThatTheLibraryMakesOrNeeds) {
  const std::string sources = library_sources();
  const std::string readme = config("README.md");
  const std::regex call(R"((?:sys\(SYS_|PTMON_(?:NEEDS|TRIES)\(k\w+, )(\w+))");
  int count = 0;
  for (std::sregex_iterator next(sources.begin(), sources.end(), call), end; next != end;
       ++next, ++count)
    EXPECT_NE(readme.find("`" + next->str(1) + "`"), std::string::npos) << next->str(1);
  EXPECT_GT(count, 100);
}

// Runtimes skip a name that they do not know, so a misspelt one would go unnoticed.
TEST_F(KernelConfig, RuleAllowsOnlyCallsThatTheLibraryMakes) {
  const std::string sources = library_sources();
  const std::vector<std::string> names = rule().at("names");
  EXPECT_EQ(rule().at("action"), "SCMP_ACT_ALLOW");
  EXPECT_THAT(names, ::testing::Contains("perf_event_open"));
  for (const std::string& name : names)
    EXPECT_NE(sources.find("sys(SYS_" + name + ","), std::string::npos) << name;
}

// An allowing line that came first would kill a service that has no filter.
TEST_F(KernelConfig, DropInDeniesTheRulesCallsBeforeItAllowsThem) {
  const std::vector<std::string> names = rule().at("names");
  std::string list;
  for (const std::string& name : names) list += (list.empty() ? "" : " ") + name;
  EXPECT_THAT(settings("ptmon-systemd.conf", "SystemCallFilter="), ElementsAre("~" + list, list));
}

TEST_F(KernelConfig, LimitsOnLockedMemoryAgree) {
  const std::string limit = settings("ptmon-systemd.conf", "LimitMEMLOCK=").at(0);
  ASSERT_TRUE(limit.ends_with('M'));
  const size_t megabytes = std::stoul(limit);
  EXPECT_THAT(settings("60-ptmon-limits.conf", "@ptmon"),
              ElementsAre(::testing::EndsWith(" memlock  " + std::to_string(megabytes << 10))));
  EXPECT_THAT(config("README.md"), HasSubstr("memlock=" + std::to_string(megabytes << 20)));
}

TEST_F(KernelConfig, MergeCommandOverridesARuleThatDenies) {
  if (run({"/bin/sh", "-c", "command -v jq"}).status != 0) GTEST_SKIP() << "no jq";
  const std::string readme = config("README.md");
  const size_t begin = readme.find("jq --slurpfile");
  const std::string command = readme.substr(begin, readme.find("```", begin) - begin);
  fs::copy(config_folder() / "seccomp-rule.json", scratch());
  Json profile = Json::parse(R"({"defaultAction": "SCMP_ACT_ERRNO", "syscalls": [
      {"names": ["bpf", "perf_event_open"], "action": "SCMP_ACT_ERRNO"},
      {"names": ["read"], "action": "SCMP_ACT_ALLOW"},
      {"names": ["perf_event_open"], "action": "SCMP_ACT_LOG"}]})");
  std::ofstream(scratch() / "default.json") << profile;

  const Outcome outcome = run({"/bin/sh", "-c", "cd \"$0\" && " + command, scratch()});
  ASSERT_EQ(outcome.status, 0) << outcome.errors;
  profile["syscalls"][0]["names"] = Json::array({"bpf"});
  profile["syscalls"][2] = rule();
  EXPECT_EQ(Json::parse(text_of(scratch() / "ptmon.json")), profile);
}

}  // namespace
}  // namespace ptmon::testing
