// The subjects that have a race, and what a report must say of each.
#pragma once

#include <fstream>

#include "tests/support/system_test.h"

namespace ptmon::testing {

struct Bug {
  std::string source;
  std::string failing_order;
  std::vector<std::string> passing_orders;
  std::string symptom;
  std::string kind;
  std::string variable;

  [[nodiscard]] std::string program(const std::string& build) const {
    return fs::path(source).replace_extension(build);
  }
};

inline void PrintTo(const Bug& bug, std::ostream* out) {
  *out << bug.source;
}  // NOLINT: GoogleTest's name

inline std::vector<Bug> races() {
  return {
      {"late_config.c", "rw", {"wr"}, "SIGSEGV", "order-violation", "current_config"},
      {"cleared_field.c", "cwu", {"cuw", "wc"}, "SIGSEGV", "", "job::label"},
      {"stack_option.c", "rw", {"wr"}, "SIGFPE", "order-violation", "shards"},
      {"lost_update.c",
       "rdw",
       {"rwd", "drw"},
       "exit status 1",
       "atomicity-violation",
       "account::cents"},
      {"copied_value.c", "rw", {"wr"}, "assertion", "order-violation", "server_id"},
      {"torn_pair.c",
       "arb",
       {"rab", "abr"},
       "assertion",
       "multi-variable-atomicity-violation",
       "spare"},
      {"stuck_flag.c", "cs", {"sc"}, "hang or wrong result", "order-violation", "flushing"},
      {"thrown_state.cc",
       "arb",
       {"rab", "abr"},
       "uncaught exception",
       "atomicity-violation",
       "store::Volume::mounts"},
      {"early_delete.cc", "du", {"ud"}, "SIGSEGV", "order-violation", "Listener::(vtable pointer)"},
  };
}

// A file with several bugs names them after its marks.
inline std::set<int> racy_lines(const std::string& file, const std::string& name = "") {
  std::ifstream source(PTMON_SOURCE "/tests/subjects/" + file);
  std::set<int> lines;
  int number = 1;
  for (std::string line; std::getline(source, line); ++number) {
    const size_t mark = line.find("// racy");
    if (mark != line.npos && line.find(name, mark) != line.npos) lines.insert(number);
  }
  return lines;
}

inline std::set<int> lines_of(const ReportedFinding& finding, const std::string& file) {
  std::set<int> lines;
  for (const ReportedAccess& access : finding.accesses) {
    if (access.file.ends_with(file)) lines.insert(access.line);
  }
  return lines;
}

inline void expect_named(const Bug& bug, const Report& found) {
  using ::testing::HasSubstr;
  EXPECT_THAT(found.symptoms, ::testing::Each(bug.symptom));
  ASSERT_EQ(found.findings.size(), 1U);
  const ReportedFinding& top = found.findings[0];
  EXPECT_THAT(top.kind, HasSubstr(bug.kind));
  if (!bug.variable.empty()) {
    EXPECT_THAT(top.variables, ::testing::Contains(HasSubstr(bug.variable)));
  }
  ASSERT_GE(racy_lines(bug.source).size(), 2U);
  EXPECT_THAT(lines_of(top, bug.source), ::testing::IsSupersetOf(racy_lines(bug.source)));
}

}  // namespace ptmon::testing
