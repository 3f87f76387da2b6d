#include "cli/arguments.h"
#include "cli/doctor.h"
#include "cli/live_commands.h"
#include "cli/run.h"

namespace ptmon::cli {
namespace {

int run(int count, char** arguments) {
  CLI::App app("Runs and inspects programs under the concurrency monitor libptmon.so.", "ptmon");
  app.require_subcommand(1);

  std::string folder;
  std::vector<std::string> command;
  CLI::App* run = app.add_subcommand(
      "run", "Run a program under the monitor; after a failure, write the watch plan");
  run->add_option("--dir", folder,
                  "The folder for dumps and the plan (default: PTMON_DIR, or a private one)");
  run->add_option("program", command, "The program and its arguments, after --")->required();
  run->positionals_at_end();

  int pid = 0;
  bool failed = false;
  const CLI::Range is_pid(1, INT32_MAX, "PID");
  CLI::App* dump = app.add_subcommand("dump", "Dump a live process, and print the path");
  dump->add_flag("--failed", failed, "Mark it as failed: it hangs, or gave a wrong result");
  dump->add_option("pid", pid, "The process")->required()->check(is_pid);

  CLI::App* status = app.add_subcommand("status", "Show active sources, cost and drops");
  status->add_option("pid", pid, "The process (default: every monitored one)")->check(is_pid);

  CLI::App* doctor = app.add_subcommand(
      "doctor", "Try every source, and say how to enable those that are missing");
  bool as_subject = false;
  doctor->add_flag(std::string(kDoctorSubjectFlag), as_subject)->group("");

  return run_program(app, count, arguments, [&] {
    if (*run) return run_monitored(folder, command);
    if (*doctor) return as_subject ? act_as_doctors_subject() : run_doctor();
    if (*dump) print_dump_path(pid, failed);
    if (*status) print_status(pid);
    return 0;
  });
}

}  // namespace
}  // namespace ptmon::cli

// NOLINTNEXTLINE(bugprone-exception-escape): only a mistake in the options above could throw
int main(int count, char** arguments) { return ptmon::cli::run(count, arguments); }
