// Takes a dump as far as `pt-localize` would: to a Timeline, to findings, and to every report.
// Binaries are looked for in the folder `bin`.

#include "common/error.h"
#include "report/report.h"
#include "tests/fuzz/fuzzer.h"

namespace ptmon::testing {
namespace {

void report_on(const Catalog& catalog, AnalyzedRun run) {
  report::timeline_as_text(catalog, run);
  if (!run.failure) return;
  localizer::Runs runs;
  runs.failed.push_back(std::move(run));
  const localizer::Analysis analysis = localizer::localize(
      catalog, runs, localizer::Methods::kAll, {}, localizer::DecisionLog::switched_on());
  require(analysis.errors[0].empty(), analysis.errors[0].c_str());
  const report::Report report{catalog, runs, analysis, "dumps"};
  require(!report::report_as_text(report).empty(), "a failure has a report");
  report::decisions_as_text(report);
  report::report_as_json(report);
  report::report_as_html(report);
  report::report_as_sarif(report, "0");
  localizer::make_plan(catalog, runs, analysis);
}

}  // namespace

void read_input(format::Bytes input) {
  // It keeps the binaries open.
  static localizer::RunReader reader({.folders = {"bin"}});
  reader.take_catalog();
  reader.take_warnings();
  try {
    // Of an intact dump this takes the same as parse_dump.
    report_on(reader.catalog(), reader.read(decoder::salvage_dump("input", input), {.threads = 1}));
  } catch (const InternalError& error) {
    require(false, error.what());
  } catch (const Error& error) {
    require(std::string_view(error.what()).starts_with("input: "), "an error names the file");
  }
}

}  // namespace ptmon::testing
