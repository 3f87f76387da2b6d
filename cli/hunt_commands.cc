#include <fmt/format.h>
#include <fmt/ranges.h>
#include <unistd.h>

#include <csignal>

#include "cli/commands.h"
#include "cli/launch.h"
#include "cli/localize_commands.h"
#include "cli/output.h"
#include "common/error.h"
#include "common/os/syscall.h"
#include "common/os/text.h"
#include "lab/confirm/trials.h"
#include "lab/hunt/hunt.h"
#include "lab/hunt/replay.h"
#include "lab/isolate/isolate.h"

namespace ptmon::cli {
namespace {

constexpr std::string_view kLabLibrary = "libptmon-lab.so";

uint64_t in_nanoseconds(double seconds) { return static_cast<uint64_t>(seconds * os::kSecond); }

std::filesystem::path checked_input(const std::string& path) {
  if (access(path.c_str(), R_OK) != 0) {
    throw Error(fmt::format("cannot read {}: {}. Check the file after --input", path,
                            os::error_text(errno)));
  }
  if (path != "/dev/null" && !std::filesystem::is_regular_file(path)) {
    throw Error(fmt::format(
        "every run reads {} from its start, so it must be a plain file. Save the input to one",
        path));
  }
  return std::filesystem::absolute(path);
}

lab::HuntOptions hunt_options(const HuntArguments& arguments) {
  return {.subject = {.command = arguments.command,
                      .folder = std::filesystem::current_path(),
                      .input = checked_input(arguments.input),
                      .modules = arguments.modules,
                      .ok_statuses = {arguments.ok_statuses.begin(), arguments.ok_statuses.end()},
                      .oracle = arguments.oracle},
          .library = find_library(kLabLibrary),
          .folder = prepare_folder(arguments.folder),
          .time = in_nanoseconds(arguments.time),
          .runs = arguments.runs,
          .hang = arguments.hang > 0 ? std::optional(in_nanoseconds(arguments.hang)) : std::nullopt,
          .seed = arguments.seed,
          .companions = arguments.companions,
          .facts = {arguments.distance, arguments.failure_functions}};
}

std::string describe(const lab::HuntCounts& counts) {
  return fmt::format("{} runs in {:.1f} s ({} predicted orders, {} random)", counts.runs,
                     static_cast<double>(counts.elapsed) / os::kSecond, counts.predicted,
                     counts.random);
}

// Shows a hunt's progress on standard error.
class HuntProgress : public lab::Observer, public StatusLine {
  void say(std::string_view text) override {
    clear();
    complain(text);
  }
  void warn(std::string_view text) override {
    clear();
    print_warnings({std::string(text)});
  }
  void count(const lab::HuntCounts& counts) override {
    if (is_due(counts.elapsed))
      show(fmt::format("{}, {} waiting", describe(counts), counts.waiting));
  }
};

// A shell stops its script only if the command has died of the signal.
int die_of(const lab::Interrupted& interrupted) {
  complain("stopped; no process is left");
  std::signal(interrupted.signal, SIG_DFL);
  std::raise(interrupted.signal);
  return kErrorStatus;
}

}  // namespace

int run_hunt(const HuntArguments& arguments) try {
  const lab::HuntOptions options = hunt_options(arguments);
  HuntProgress progress;
  if (arguments.only_traces) {
    const std::filesystem::path dump = lab::trace_once(options, progress);
    progress.clear();
    print(dump.string() + "\n");
    return 0;
  }
  const lab::HuntResult result = lab::hunt(options, progress);
  progress.clear();
  if (!result.proof) {
    print(fmt::format("No bug confirmed: {}.\n", describe(result.counts)));
    return 0;
  }
  print(fmt::format("Confirmed a bug: {}.\n\n{}", describe(result.counts),
                    report_of_folder(*result.proof)));
  return 1;
} catch (const lab::Interrupted& interrupted) {
  return die_of(interrupted);
}

int run_isolate(const HuntArguments& arguments) try {
  HuntProgress progress;
  const lab::IsolateResult result = lab::isolate(hunt_options(arguments), progress);
  progress.clear();
  if (!result.dump) {
    print(fmt::format("Not isolated after {} runs: {}.\n", result.runs, result.why_not));
    return 0;
  }
  print(fmt::format("Isolated the cause in {} runs.\n\n{}", result.runs,
                    report_of_folder(*result.dump)));
  return 1;
} catch (const lab::Interrupted& interrupted) {
  return die_of(interrupted);
}

int run_replay(const ReplayArguments& arguments) try {
  const lab::ReplayFile stored = lab::read_replay_file(arguments.folder);
  const std::filesystem::path library = find_library(kLabLibrary);
  complain(fmt::format("replaying {}", fmt::join(stored.subject.command, " ")));
  if (arguments.uses_gdb) {
    std::vector<std::string> debugger = {"gdb"};
    debugger.insert(debugger.end(), arguments.gdb_options.begin(), arguments.gdb_options.end());
    lab::replay_in_debugger(stored, library, debugger);
    return 0;
  }
  const lab::Replayed replayed = lab::replay(stored, library);
  print(replayed.output);
  std::fwrite(replayed.errors.data(), 1, replayed.errors.size(), stderr);
  if (replayed.is_reproduced) {
    complain(fmt::format("reproduced: the program {}", describe(replayed.outcome)));
    return 1;
  }
  complain(fmt::format(
      "not reproduced: in the hunt the program {}, and now it {}. Check that its files and its "
      "environment are as they were",
      describe(stored.outcome), describe(replayed.outcome)));
  return 0;
} catch (const lab::Interrupted& interrupted) {
  return die_of(interrupted);
}

}  // namespace ptmon::cli
