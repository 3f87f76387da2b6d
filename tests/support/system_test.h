// A fixture that uses the built product as an operator would.
#pragma once

#include <gmock/gmock.h>

#include <filesystem>
#include <set>
#include <string>
#include <vector>

#include "tests/support/child.h"

// Some hypervisors accept a watchpoint and never raise it. `scripts/emulate` runs these tests
// there.
#define SKIP_WITHOUT_WATCHPOINTS()                                                \
  if (const std::string why = ptmon::testing::why_no_watchpoints(); !why.empty()) \
  GTEST_SKIP() << "no watchpoints: " << why

namespace ptmon::testing {

namespace fs = std::filesystem;

std::string why_no_watchpoints();
std::string why_no_timer();

// For a folder that is not the test's own. Returns how many there were.
size_t remove_dumps_of(const std::string& program, pid_t pid, const fs::path& folder);

inline std::string name_of_case(const ::testing::TestParamInfo<std::string>& name) {
  return name.param;
}

// The parts of the JSON that tests look at.
struct ReportedAccess {
  std::string op;
  std::string file;
  int line = 0;  // 0 for null
  std::string module;
  std::string offset;
  bool executed = true;
  std::string part = {};
};
struct ReportedFinding {
  std::string kind;
  std::string evidence;
  std::vector<std::string> variables;
  std::vector<ReportedAccess> accesses;
  std::vector<std::string> methods = {};
  std::vector<std::string> reasons = {};
  bool is_tied = false;
  int failed_runs = 0;
  std::string cause = {};
  std::string function = {};  // of its position
  std::vector<std::string> invariants = {};
};
struct ReportedGroup {
  size_t dumps = 0;
  std::vector<size_t> findings;
  std::string why_no_finding;
};
struct ReportedRecovery {
  std::string outcome;
  std::string reason;
};
inline std::ostream& operator<<(std::ostream& out, const ReportedRecovery& recovery) {
  return out << recovery.outcome << " " << recovery.reason;
}
struct Report {
  int failed = 0;
  int passed = 0;
  std::vector<std::string> symptoms;
  std::vector<ReportedFinding> findings;
  std::string errors;
  std::vector<ReportedRecovery> recoveries = {};
  std::vector<ReportedGroup> groups = {};
};
struct TimelineSummary {
  std::string verdict;
  std::set<std::string> ops;
  std::vector<std::set<std::string>> functions_by_thread;
  size_t pairs = 0;
  size_t planned_watches = 0;
  size_t watches_cut_short = 0;
  size_t hits = 0;
};

class SystemTest : public ::testing::Test {
 protected:
  SystemTest();
  ~SystemTest() override;

  static std::string subject(const std::string& name);
  static Command ptmon(Command arguments);
  static Command pt_localize(Command arguments);
  static TimelineSummary timeline(const fs::path& dump);

  [[nodiscard]] const fs::path& scratch() const { return scratch_; }
  [[nodiscard]] std::string folder() const { return scratch_ / "dump folder"; }
  [[nodiscard]] Environment monitored(Environment more = {}) const;
  [[nodiscard]] std::vector<fs::path> dumps(const std::string& verdict = "") const;
  [[nodiscard]] Report report(const Command& more = {}) const;

  // Retries until the control socket is up, and returns the path.
  static fs::path dump_live(const Child& child, bool failed = false);

 private:
  fs::path scratch_;
};

}  // namespace ptmon::testing
