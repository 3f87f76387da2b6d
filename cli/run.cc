#include <sys/prctl.h>
#include <sys/wait.h>

#include <algorithm>
#include <csignal>
#include <set>

#include "cli/commands.h"
#include "cli/launch.h"
#include "cli/localize_commands.h"
#include "cli/output.h"
#include "common/format/dump_files.h"

namespace ptmon::cli {
namespace {

namespace fs = std::filesystem;

std::set<fs::path> dumps_in(const fs::path& folder, const std::string& verdict) {
  std::set<fs::path> dumps;
  std::error_code ignored;
  for (const fs::directory_entry& entry : fs::directory_iterator(folder, ignored)) {
    if (format::verdict_in_name(entry.path()) == verdict) dumps.insert(entry.path());
  }
  return dumps;
}

// Says what to do next. It throws nothing, since `ptmon run` must end as the program did.
void advise(const fs::path& folder, bool has_new_failure, bool has_new_recovery, int status) {
  try {
    if (has_new_failure || has_new_recovery) {
      const std::string advice = plan_folder({.paths = {folder}}, true);
      complain(has_new_failure ? "the program failed." : "the program failed, and recovered.");
      std::fputs(advice.c_str(), stderr);
    } else if (status != 0) {
      complain(
          "the program failed and left no dump. One is left by a dynamically linked program that "
          "has started a thread, unless it is killed. For a hang, run `ptmon dump --failed PID` "
          "first.");
    }
  } catch (const std::exception& error) {
    complain(error.what());
  }
}

}  // namespace

int run_monitored(const std::string& folder, const std::vector<std::string>& command) {
  const fs::path dumps = prepare_folder(folder);
  const std::set<fs::path> failed = dumps_in(dumps, "failed");
  const std::set<fs::path> recovered = dumps_in(dumps, "recovered");
  const int status = run_under_monitor(command, dumps);
  const auto has_grown = [&](const std::set<fs::path>& before, const std::string& verdict) {
    const std::set<fs::path> after = dumps_in(dumps, verdict);
    return !std::ranges::includes(before, after);
  };
  advise(dumps, has_grown(failed, "failed"), has_grown(recovered, "recovered"), status);
  if (WIFEXITED(status)) return WEXITSTATUS(status);

  // Our own core file would replace the program's.
  prctl(PR_SET_DUMPABLE, 0);
  std::signal(WTERMSIG(status), SIG_DFL);
  std::raise(WTERMSIG(status));
  return 128 + WTERMSIG(status);
}

}  // namespace ptmon::cli
