#include "cli/arguments.h"
#include "cli/commands.h"

namespace ptmon::cli {
namespace {

CLI::App* add_audit(CLI::App& app, AuditArguments& arguments) {
  CLI::App* audit = app.add_subcommand(
      "audit",
      "List a binary's failure sites, which can be rolled back, and why the others cannot");
  audit->add_option("binary", arguments.binary, "A program or a shared library")->required();
  audit->add_option("--site", arguments.site,
                    "Only this one: FILE:LINE, or an offset such as 0x12a4");
  audit->add_flag("--summary", arguments.only_summary, "Print only the counts");
  audit->add_option("--format", arguments.format, "text or json")
      ->check(CLI::IsMember({"text", "json"}));
  audit
      ->add_option("--depth", arguments.depth,
                   "How many callers a rollback may reach into (default: 3)")
      ->envname("PTMON_RECOVER_DEPTH")
      ->check(CLI::Range(0, 8));
  audit
      ->add_option("--assert-functions", arguments.assert_functions,
                   "The program's own, with commas")
      ->envname("PTMON_ASSERT_FUNCTIONS")
      ->delimiter(',')
      ->allow_extra_args(false);
  audit->add_option("--debug-dir", arguments.debug_folders, "Also look here for debug files")
      ->allow_extra_args(false);
  return audit;
}

// The options of hunt and isolate: how to run the program, and how to tell that it has failed.
void add_subject_options(CLI::App& command, HuntArguments& arguments) {
  const CLI::Validator is_time(
      [](const std::string& text) {
        const double seconds = std::strtod(text.c_str(), nullptr);
        return seconds >= 0.001 && seconds <= 1e7
                   ? std::string()
                   : text + " is not a number of seconds from 0.001 to 10000000";
      },
      "SECONDS");
  command.add_option("--time", arguments.time, "When to stop (default: 60)")->check(is_time);
  command.add_option("--runs", arguments.runs, "Also stop searching after so many runs")
      ->check(CLI::Range(1, INT32_MAX).description(""));
  command
      .add_option("--hang", arguments.hang,
                  "A run that takes longer has hung (default: ten times the first, at least 2)")
      ->check(is_time);
  command
      .add_option("--module", arguments.modules,
                  "Probe this system library too: a path, or the beginning of its name")
      ->allow_extra_args(false);
  command.add_option("--oracle", arguments.oracle,
                     "A shell command that reads a run's output, and fails if that is wrong");
  command
      .add_option("--ok-status", arguments.ok_statuses, "Exit statuses that are normal, besides 0")
      ->check(CLI::Range(0, 255))
      ->delimiter(',')
      ->allow_extra_args(false);
  command.add_option("--input", arguments.input, "A file for each run's standard input");
  command.add_option("--seed", arguments.seed, "For the random schedules (default: 1)");
  command
      .add_option("--companions", arguments.companions,
                  "How many more failing runs to keep, and as many passing ones (default: 16)")
      ->check(CLI::Range(0, 60));
  command.add_option("program", arguments.command, "The program and its arguments, after --")
      ->required();
  command.positionals_at_end();
}

CLI::App* add_hunt(CLI::App& app, HuntArguments& arguments) {
  CLI::App* hunt = app.add_subcommand(
      "hunt", "Run a program in chosen orders, until a concurrency bug is confirmed");
  hunt->add_option("--dir", arguments.folder,
                   "The folder for the traces; findings from production in it are tried first");
  add_subject_options(*hunt, arguments);
  hunt->add_option("--distance", arguments.distance,
                   "How many dependences a read may lie before a failure site (default: 4)")
      ->check(CLI::Range(0, 16));
  hunt->add_option("--failure-functions", arguments.failure_functions,
                   "The program's own functions that report errors, with commas")
      ->delimiter(',')
      ->allow_extra_args(false);
  hunt->add_flag("--trace-only", arguments.only_traces, "Trace one run, and print its dump's path");
  return hunt;
}

CLI::App* add_isolate(CLI::App& app, HuntArguments& arguments) {
  CLI::App* isolate =
      app.add_subcommand("isolate", "Walk from a crash back to the first corruption of memory");
  isolate->add_option("--dir", arguments.folder,
                      "The folder for the dump; the order of a hunt in it is tried first");
  add_subject_options(*isolate, arguments);
  return isolate;
}

CLI::App* add_replay(CLI::App& app, ReplayArguments& arguments) {
  CLI::App* replay = app.add_subcommand("replay", "Run the failing order of a hunt again");
  CLI::Option* gdb = replay->add_flag("--gdb", arguments.uses_gdb, "Under gdb: type `run` there");
  replay->add_option("folder", arguments.folder, "The hunt's --dir")->required();
  replay->add_option("gdb-options", arguments.gdb_options, "Options for gdb, after --")->needs(gdb);
  return replay;
}

int run(int count, char** arguments) {
  CLI::App app("Runs and inspects programs under the concurrency monitor libptmon.so.", "ptmon");
  app.require_subcommand(1);

  std::string folder;
  std::vector<std::string> command;
  CLI::App* run = app.add_subcommand(
      "run", "Run a program under the monitor; after a failure, write the watch plan");
  run->add_option("--dir", folder,
                  "The folder for dumps and the plan (default: PTMON_DIR, or a private one)");
  std::string fix_site;
  run->add_option("--fix", fix_site,
                  "Take a checkpoint for this failure site: FILE:LINE or MODULE+0xOFFSET");
  run->add_option("program", command, "The program and its arguments, after --")->required();
  run->positionals_at_end();

  int pid = 0;
  bool failed = false;
  const CLI::Range is_pid(1, INT32_MAX, "PID");
  CLI::App* dump = app.add_subcommand("dump", "Dump a live process, and print the path");
  dump->add_flag("--failed", failed, "Mark it as failed: it hangs, or gave a wrong result");
  dump->add_option("pid", pid, "The process")->required()->check(is_pid);

  CLI::App* status =
      app.add_subcommand("status", "Show active sources, cost, drops and recoveries");
  status->add_option("pid", pid, "The process (default: every monitored one)")->check(is_pid);
  std::string form = "text";
  status->add_option("--format", form, "The form of the output")
      ->check(CLI::IsMember({"text", "prometheus"}));
  std::vector<std::filesystem::path> counted_folders;
  status->add_option("--dir", counted_folders, "For prometheus: count this folder's dumps too")
      ->allow_extra_args(false);

  CLI::App* doctor = app.add_subcommand(
      "doctor", "Try every source, and say how to enable those that are missing");
  bool as_subject = false;
  doctor->add_flag(std::string(kTrialSubjectFlag), as_subject)->group("");

  AuditArguments audit_arguments;
  const CLI::App* audit = add_audit(app, audit_arguments);
  HuntArguments hunt_arguments;
  const CLI::App* hunt = add_hunt(app, hunt_arguments);
  const CLI::App* isolate = add_isolate(app, hunt_arguments);
  ReplayArguments replay_arguments;
  const CLI::App* replay = add_replay(app, replay_arguments);

  return run_program(app, count, arguments, [&] {
    if (!fix_site.empty()) set_fix_site(command[0], fix_site);
    if (*run) return run_monitored(folder, command);
    if (*hunt) return run_hunt(hunt_arguments);
    if (*isolate) return run_isolate(hunt_arguments);
    if (*replay) return run_replay(replay_arguments);
    if (*doctor) return as_subject ? act_as_trial_subject() : run_doctor();
    if (*audit) print_audit(audit_arguments);
    if (*dump) print_dump_path(pid, failed);
    if (*status) print_status(pid, form, counted_folders);
    return 0;
  });
}

}  // namespace
}  // namespace ptmon::cli

// NOLINTNEXTLINE(bugprone-exception-escape): only a mistake in the options above could throw
int main(int count, char** arguments) { return ptmon::cli::run(count, arguments); }
