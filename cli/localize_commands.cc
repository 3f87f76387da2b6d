#include "cli/localize_commands.h"

#include <fmt/core.h>

#include <algorithm>

#include "cli/output.h"
#include "cli/progress_bar.h"
#include "common/error.h"
#include "decoder/dump/input_file.h"
#include "localizer/probe_plan.h"
#include "report/report.h"

namespace ptmon::cli {
namespace {

namespace fs = std::filesystem;
using localizer::HuntDumps;
using localizer::Methods;

std::string folder_of(const fs::path& path) {
  if (fs::is_directory(path)) return path;
  return path.has_parent_path() ? path.parent_path() : ".";
}

AnalyzedRun read_timeline(const fs::path& file, bool salvages, localizer::RunReader& reader) {
  const decoder::InputFile input(file);
  if (!decoder::is_perf_data(input.bytes())) {
    return reader.read(salvages ? decoder::salvage_dump(file, input.bytes())
                                : decoder::parse_dump(file, input.bytes()));
  }
  decoder::perf::Recording recording = decoder::perf::parse_recording(file, input.bytes());
  for (const std::string& warning : recording.warnings)
    print_warnings({file.string() + ": " + warning});
  return {reader.decode(std::move(recording))};
}

Methods methods_named(const std::string& name) {
  if (name.empty()) return Methods::kAll;
  if (name == "falcon") return Methods::kFalcon;
  if (name == "patterns") return Methods::kPatterns;
  if (name == "invariants") return Methods::kInvariants;
  return name == "first-failure" ? Methods::kFirstFailure : Methods::kAccessPairs;
}

localizer::Runs load(const LocalizeOptions& options, localizer::RunReader& reader,
                     HuntDumps hunt_dumps, const Progress& progress) {
  if (options.seconds) reader.set_time_limit(Seconds(*options.seconds));
  localizer::Runs runs = localizer::load_runs(
      options.paths, reader,
      {hunt_dumps, options.sample.value_or(localizer::LoadOptions::kDefaultSample), progress});
  if (options.reference.empty()) return runs;
  localizer::Runs reference =
      localizer::load_runs(options.reference, reader, {.progress = progress});
  runs.warnings.insert(runs.warnings.end(), reference.warnings.begin(), reference.warnings.end());
  runs.reference = std::move(reference.passing);
  std::erase_if(runs.reference, [](const auto& run) { return run->calls.calls.empty(); });
  if (runs.reference.empty()) {
    throw Error(fmt::format(
        "no passing run in {0} has the values of functions. Build the test with -g, and record it "
        "with `ptmon hunt --trace-only --dir {0} -- TEST`",
        options.reference[0].string()));
  }
  return runs;
}

void refuse_forms_of_findings(const std::string& form, std::string_view command) {
  if (form != "html" && form != "sarif") return;
  throw Error(
      fmt::format("only findings have the form {}. Leave out `{}`, or `--format`", form, command));
}

// Everything that a report refers to.
struct Session {
  Session(const LocalizeOptions& options, HuntDumps hunt_dumps)
      : reader(options.places),
        runs(load(options, reader, hunt_dumps, bar.as_progress())),
        analysis(localizer::localize(
            reader.catalog(), runs, methods_named(options.method), bar.as_progress(),
            options.explains ? localizer::DecisionLog::switched_on() : localizer::DecisionLog())),
        report{reader.catalog(), runs, analysis, folder_of(options.paths.at(0))} {
    bar.clear();
    std::ranges::copy_if(analysis.errors, std::back_inserter(runs.warnings),
                         [](const std::string& error) { return !error.empty(); });
    print_warnings(runs.warnings);
  }

  ProgressBar bar;
  localizer::RunReader reader;
  localizer::Runs runs;
  localizer::Analysis analysis;
  report::Report report;
};

}  // namespace

void print_findings(const LocalizeOptions& options) {
  const Methods methods = methods_named(options.method);
  const bool compares = methods != Methods::kAll && methods != Methods::kFirstFailure;
  if (options.explains && options.format != "text")
    throw Error("--explain prints only text. Leave it out, or leave out `--format`");
  const Session session(options, compares ? HuntDumps::kAll : HuntDumps::kFailed);
  if (options.format == "perfetto") return print(report_as_perfetto(session.report));
  if (options.format == "html") return print(report_as_html(session.report));
  if (options.format == "sarif") return print(report_as_sarif(session.report, PTMON_VERSION));
  print(options.format == "json" ? report_as_json(session.report) : report_as_text(session.report));
  if (options.explains) print(decisions_as_text(session.report));
}

std::string report_of_folder(const fs::path& folder) {
  const Session session({.paths = {folder}}, HuntDumps::kFailed);
  return findings_as_text(session.report);
}

void print_timeline(const LocalizeOptions& options) {
  const fs::path& file = options.paths.at(0);
  refuse_forms_of_findings(options.format, "timeline");
  if (fs::is_directory(file)) {
    throw Error(fmt::format("{} is a folder. Give one of the dumps in it", file.string()));
  }
  localizer::RunReader reader(options.places);
  if (options.seconds) reader.set_time_limit(Seconds(*options.seconds));
  const AnalyzedRun run = read_timeline(file, options.salvages, reader);
  print_warnings(reader.take_warnings());
  if (options.format == "perfetto")
    return print(report::timeline_as_perfetto(reader.catalog(), run));
  print(options.format == "json" ? report::timeline_as_json(reader.catalog(), run)
                                 : report::timeline_as_text(reader.catalog(), run));
}

std::string plan_folder(const LocalizeOptions& options, bool with_findings) {
  const fs::path& folder = options.paths.at(0);
  refuse_forms_of_findings(options.format, "plan");
  if (options.format == "perfetto") {
    throw Error("a plan has no Perfetto form. Leave out `plan` for a trace, or `--format` to plan");
  }
  if (fs::is_regular_file(folder)) {
    throw Error(fmt::format("{} is a file. Give the folder that PTMON_DIR names", folder.string()));
  }
  if (!options.variables.empty() && fs::is_directory(folder) && fs::is_empty(folder)) {
    throw Error(
        fmt::format("{} has no dump to tell which program is meant. Run `ptmon dump PID` first",
                    folder.string()));
  }
  Session session(options, HuntDumps::kNone);
  if (session.runs.failed.empty() && (options.variables.empty() || session.runs.passing.empty())) {
    throw Error(
        fmt::format("no run in {} has failed under the monitor, and a plan starts from such a "
                    "failure. "
                    "For a hang or a wrong result, run `ptmon dump --failed PID`, or name a field "
                    "with --variable",
                    folder.string()));
  }
  auto plan = make_plan(session.reader.catalog(), session.runs, session.analysis);
  add_probes(session.reader, session.runs, options.variables, plan);
  const bool is_empty = std::ranges::all_of(plan, &localizer::ProgramPlan::is_empty);
  // Without the binary nothing can be sliced, and an empty plan would replace a good one.
  if (is_empty && session.reader.lacks_binaries()) {
    throw Error("cannot plan without the build that failed. Give its folder with --debug-dir");
  }
  const std::string path = write_plan(folder, plan);
  if (with_findings && !session.analysis.findings.empty()) {
    return fmt::format("Wrote {}\n{}", path, report_as_text(session.report));
  }
  return plan_as_text(session.report, plan, path);
}

}  // namespace ptmon::cli
