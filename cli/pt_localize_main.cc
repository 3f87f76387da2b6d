#include <climits>

#include "cli/arguments.h"
#include "cli/localize_commands.h"
#include "common/error.h"

namespace ptmon::cli {
namespace {

int run(int count, char** arguments) {
  CLI::App app("Names the source lines that raced, from the dumps of libptmon.so.", "pt-localize");
  LocalizeOptions options;
  options.places.asks_debuginfod = true;
  app.add_option("paths", options.paths, "Dumps, or folders of dumps");
  app.add_option("--format", options.format, "The form of the output")
      ->check(CLI::IsMember({"text", "json", "html", "sarif", "perfetto"}))
      ->capture_default_str();
  app.add_option("--method", options.method, "Use only this method")
      ->check(CLI::IsMember({"access-pairs", "first-failure", "falcon", "patterns", "invariants"}));
  app.add_flag("--explain", options.explains,
               "Also show each candidate, and why it was kept or dropped");
  app.add_option("--reference", options.reference,
                 "Dumps to infer invariants from, such as a unit test's; may be repeated")
      ->allow_extra_args(false);
  app.add_option("--debug-dir", options.places.folders,
                 "A folder with binaries or debug files; may be repeated")
      ->check(CLI::ExistingDirectory)
      ->allow_extra_args(false);
  app.add_option("--sysroot", options.places.sysroot,
                 "A copy of the file system that the program ran in")
      ->check(CLI::ExistingDirectory);
  app.add_option("--sample", options.sample,
                 "How many failed runs to examine, and how many passing ones; 0 for all")
      ->check(CLI::Range(0, INT_MAX).description(""));
  app.add_option("--time", options.seconds, "Seconds for the analysis of each dump (default: 20)")
      ->check(CLI::Range(0.001, 86'400.0).description(""));
  app.require_subcommand(0, 1);
  app.fallthrough();

  std::filesystem::path subject;
  CLI::App* plan =
      app.add_subcommand("plan", "Write the watch plan that running and later processes arm");
  plan->add_option("folder", subject, "The folder that PTMON_DIR names")->required();
  plan->add_option("--variable", options.variables,
                   "A global or type::field to probe; may be repeated")
      ->allow_extra_args(false);
  CLI::App* timeline = app.add_subcommand("timeline", "Show one dump or perf.data, in order");
  timeline->add_option("file", subject, "A dump or a perf.data; - for standard input")->required();
  timeline->add_flag("--salvage", options.salvages, "Show what is intact of a damaged dump");
  CLI::App* exporting =
      app.add_subcommand("export", "Write a dump's Intel PT and PMU samples as a perf.data");
  exporting->add_option("dump", subject, "A dump")->required();
  std::filesystem::path output = "perf.data";
  exporting->add_option("output,-o,--output", output, "The file to write (default: perf.data)");
  bool may_replace = false;
  exporting->add_flag("--force", may_replace, "Replace that file if it exists");

  return run_program(app, count, arguments, [&] {
    if (*plan || *timeline || *exporting) {
      if (!options.paths.empty()) throw CLI::ExtrasError({options.paths.front().string()});
      if (options.explains)
        throw Error("--explain is about findings. Run `pt-localize --explain FOLDER`");
      options.paths = {subject};
    }
    if (options.paths.empty()) throw CLI::RequiredError("A dump or a folder of dumps");
    if (*plan) {
      print(plan_folder(options, false));
    } else if (*timeline) {
      print_timeline(options);
    } else if (*exporting) {
      export_recording(options, output, may_replace);
    } else {
      print_findings(options);
    }
    return 0;
  });
}

}  // namespace
}  // namespace ptmon::cli

// NOLINTNEXTLINE(bugprone-exception-escape): only a mistake in the options above could throw
int main(int count, char** arguments) { return ptmon::cli::run(count, arguments); }
