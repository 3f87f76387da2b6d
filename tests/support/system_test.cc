#include "tests/support/system_test.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "common/os/source_check.h"

namespace ptmon::testing {
namespace {

using nlohmann::json;

template <typename T>
T or_empty(const json& value) {
  return value.is_null() ? T{} : value.get<T>();
}

// TEST_TOOLS names a folder with another build of the tools, as scripts/sanitize has.
std::string tool(const std::string& name) {
  const char* folder = std::getenv("TEST_TOOLS");
  return fs::path(folder != nullptr ? folder : PTMON_BUILD "/bin") / name;
}

std::string why_not(const os::SourceCheck& check) {
  return check.works() ? "" : os::describe_failure(check);
}

}  // namespace

std::string why_no_watchpoints() { return why_not(os::check_watchpoints()); }
std::string why_no_timer() { return why_not(os::check_timer()); }

size_t remove_dumps_of(const std::string& program, pid_t pid, const fs::path& folder) {
  size_t count = 0;
  for (const auto& entry : fs::directory_iterator(folder)) {
    const std::string name = entry.path().filename();
    if (name.starts_with(program + "-") && name.find("-" + std::to_string(pid) + "-") != name.npos)
      count += fs::remove(entry) ? 1 : 0;
  }
  return count;
}

SystemTest::SystemTest() {
  std::string pattern = fs::temp_directory_path() / "ptmon-test-XXXXXX";
  if (mkdtemp(pattern.data()) == nullptr) throw std::runtime_error("cannot make " + pattern);
  scratch_ = pattern;
}

SystemTest::~SystemTest() {
  std::error_code ignored;
  fs::remove_all(scratch_, ignored);
}

std::string SystemTest::subject(const std::string& name) {
  return PTMON_BUILD "/tests/subjects/" + name;
}

Command SystemTest::ptmon(Command arguments) {
  arguments.insert(arguments.begin(), tool("ptmon"));
  return arguments;
}

Command SystemTest::pt_localize(Command arguments) {
  arguments.insert(arguments.begin(), tool("pt-localize"));
  return arguments;
}

Environment SystemTest::monitored(Environment more) const {
  more.insert({{"LD_PRELOAD", PTMON_BUILD "/lib/libptmon.so"}, {"PTMON_DIR", folder()}});
  return more;
}

std::vector<fs::path> SystemTest::dumps(const std::string& verdict) const {
  std::vector<fs::path> found;
  std::error_code ignored;
  for (const fs::directory_entry& entry : fs::directory_iterator(folder(), ignored)) {
    if (entry.path().string().ends_with(verdict + ".ptdump")) found.push_back(entry.path());
  }
  std::sort(found.begin(), found.end());
  return found;
}

fs::path SystemTest::dump_live(const Child& child, bool failed) {
  Command command = ptmon({"dump", std::to_string(child.pid())});
  if (failed) command.emplace_back("--failed");
  Outcome outcome;
  eventually([&] { return (outcome = run(command)).status == 0 || child.has_ended(); });
  EXPECT_EQ(outcome.status, 0) << outcome.errors;
  return outcome.output.substr(0, outcome.output.find('\n'));
}

Report SystemTest::report(const Command& more) const {
  Command command = pt_localize({folder(), "--format", "json"});
  command.insert(command.end(), more.begin(), more.end());
  const Outcome outcome = run(command);
  if (outcome.status != 0) throw std::runtime_error(outcome.errors);
  const json all = json::parse(outcome.output);
  EXPECT_EQ(all.at("schema"), 1);
  Report report{all.at("runs").at("failed"), all.at("runs").at("passed"), {}, {}, outcome.errors};
  for (const json& failure : all.at("failures")) {
    report.symptoms.push_back(failure.at("symptom"));
    const json& recovery = failure.at("recovery");
    EXPECT_EQ(failure.at("recovered"),
              !recovery.is_null() && recovery.at("outcome") == "recovered");
    if (!recovery.is_null())
      report.recoveries.push_back(
          {recovery.at("outcome"), or_empty<std::string>(recovery.at("reason"))});
  }
  for (const json& group : all.at("groups"))
    report.groups.push_back({group.at("dumps").size(), group.at("findings"),
                             or_empty<std::string>(group.at("why_no_finding"))});
  for (const json& finding : all.at("findings")) {
    report.findings.push_back({finding.at("kind"),
                               finding.at("evidence"),
                               finding.at("variables"),
                               {},
                               finding.at("methods"),
                               finding.at("reasons"),
                               finding.at("tied"),
                               finding.at("failed_runs"),
                               or_empty<std::string>(finding.at("cause"))});
    if (const json& position = finding.at("position"); !position.is_null())
      report.findings.back().function = position.at("function");
    for (const json& broken : finding.at("invariants"))
      report.findings.back().invariants.push_back(broken.at("invariant"));
    EXPECT_EQ(finding.at("rank"), report.findings.size());
    for (const json& access : finding.at("accesses")) {
      report.findings.back().accesses.push_back(
          {access.at("op"), or_empty<std::string>(access.at("file")),
           or_empty<int>(access.at("line")), or_empty<std::string>(access.at("module")),
           or_empty<std::string>(access.at("offset")), access.at("executed"),
           or_empty<std::string>(access.at("part"))});
    }
  }
  return report;
}

TimelineSummary SystemTest::timeline(const fs::path& dump) {
  const Outcome outcome = run(pt_localize({"timeline", dump, "--format", "json"}));
  if (outcome.status != 0) throw std::runtime_error(outcome.errors);
  const json all = json::parse(outcome.output);
  TimelineSummary summary{all.at("verdict"), {}, {}, all.at("pairs").size()};
  for (const json& event : all.at("events")) summary.ops.insert(event.at("op").get<std::string>());
  for (const json& thread : all.at("threads")) {
    auto& functions = summary.functions_by_thread.emplace_back();
    for (const json& frame : thread.at("stack"))
      functions.insert(or_empty<std::string>(frame.at("function")));
  }
  for (const json& watch : all.at("watches")) {
    summary.planned_watches += watch.at("planned") ? 1 : 0;
    summary.watches_cut_short += watch.at("cut_short") ? 1 : 0;
    summary.hits += watch.at("hits").get<size_t>();
  }
  return summary;
}

}  // namespace ptmon::testing
