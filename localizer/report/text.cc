#include <fmt/format.h>

#include <algorithm>
#include <filesystem>

#include "common/os/text.h"
#include "localizer/first_failure/method.h"
#include "localizer/report/report.h"
#include "localizer/report/terminal.h"
#include "localizer/report/wording.h"

namespace ptmon::localizer {
namespace {

constexpr size_t kIndent = 3;
constexpr size_t kTableWidth = 110;
constexpr size_t kNarrowestColumn = 34;

std::vector<std::string> cell_of(const Catalog& catalog, const Access& access) {
  std::vector<std::string> lines{action_of(catalog, access), "  " + place_of(catalog, access.site)};
  const decoder::Site& site = catalog.site(access.site);
  for (std::string& source : source_lines(site, site.line, site.line)) {
    if (!source.erase(0, source.find_first_not_of(" \t")).empty()) lines.push_back("  > " + source);
  }
  return lines;
}

// A column for each thread, with time running down.
std::string side_by_side(const Catalog& catalog, const Finding& finding) {
  const std::vector<ThreadId> threads = threads_of(finding.accesses);
  if (threads.empty()) return "";
  const size_t width = std::max(kTableWidth / threads.size() - 3, kNarrowestColumn);
  std::string table;
  const auto add_row = [&](const auto& text_in, std::string_view divider = " | ") {
    std::string row(kIndent, ' ');
    for (const ThreadId thread : threads)
      row += fitted(text_in(thread), width).append(thread != threads.back() ? divider : "");
    table += row.erase(row.find_last_not_of(' ') + 1) + "\n";
  };
  add_row([](ThreadId thread) { return fmt::format("Thread {}", thread); });
  add_row([&](ThreadId) { return std::string(width, '-'); }, "-+-");
  for (const Access& access : finding.accesses) {
    for (const std::string& line : cell_of(catalog, access)) {
      add_row([&](ThreadId thread) { return thread == access.thread ? line : std::string(); });
    }
  }
  return table;
}

std::string finding_as_text(const Catalog& catalog, const Finding& finding, size_t rank) {
  std::string text = fmt::format("#{} {}\n\n{}\n", rank, printable(title_of(catalog, finding)),
                                 side_by_side(catalog, finding));
  for (const Paragraph& paragraph : explanation_of(catalog, finding)) {
    text += paragraph.is_item ? wrapped(paragraph.text, kIndent + 2).replace(kIndent, 1, "-")
                              : wrapped(paragraph.text, kIndent);
  }
  return text + "\n";
}

std::string failures_as_text(const Report& report) {
  std::string text;
  for (size_t number = 0; number < report.analysis.groups.size(); ++number) {
    const std::vector<std::string> summary = summary_of_group(report, number);
    for (const std::string& part : summary)
      text += &part == summary.data() ? "  " + printable(part) + "\n" : wrapped(part, 6);
  }
  return text;
}

std::string why_unwatched(const Timeline& run) {
  const bool has_watchpoints = (run.cost.sources & format::kWatch) != 0;
  for (const std::string& note : run.notes) {
    if (!has_watchpoints && note.find(" off: ") != std::string::npos)
      return " In the last failed run, " + note;
  }
  return "";
}

}  // namespace

std::string why_no_finding(const Report& report, const Timeline& failed) {
  const auto has_values = [](const Timeline& run) { return !run.calls.calls.empty(); };
  const std::vector<Timeline>& companions = report.runs.companions;
  switch (report.analysis.methods) {
    case Methods::kInvariants:
      return has_values(failed) || std::any_of(companions.begin(), companions.end(), has_values)
                 ? "No invariant of the reference runs breaks in most failing runs. Inlined "
                   "functions have none: a build with -fno-inline shows more."
                 : "No failing run has the values of functions. A hunt records them in its "
                   "companions, if the program has debug information.";
    case Methods::kPatterns:
    case Methods::kFalcon:
      return "No recorded order is more common in failing runs than in passing ones. This method "
             "needs both, from a hunt or under a watch plan.";
    default: return why_no_race(report.catalog, failed);
  }
}

std::string next_step(const Report& report) {
  if (report.runs.failed.empty()) return "No run failed, so there is nothing to localize.\n";
  // Plans and passing runs are about production.
  const auto in_field = std::find_if(report.runs.failed.rbegin(), report.runs.failed.rend(),
                                     [](const Timeline& run) { return !run.is_hunted; });
  const Timeline& latest =
      in_field != report.runs.failed.rend() ? *in_field : report.runs.failed.back();
  const std::vector<Finding>& findings = report.analysis.findings;
  const std::string folder = shell_quoted(report.folder);
  const auto step = [](const std::string& reason, const std::string& command) {
    return wrapped(reason, 0) + "Next: " + command + "\n";
  };
  if (!findings.empty() && (findings[0].evidence == Evidence::kConfirmed || findings[0].rounds)) {
    const std::string home = std::filesystem::path(findings[0].dump).parent_path();
    return step("The failing order can be run again, also under a debugger.",
                "ptmon replay " + shell_quoted(home.empty() ? "." : home));
  }
  if (!findings.empty() && findings[0].evidence == Evidence::kObserved &&
      findings[0].relevance <= Relevance::kFeeds) {
    return step("The timeline of the failed run shows everything around these accesses.",
                "pt-localize timeline " + shell_quoted(findings[0].dump));
  }
  if (latest.is_hunted) {
    return step("The timeline shows what the threads did.",
                "pt-localize timeline " + shell_quoted(latest.dump));
  }
  if (findings.empty() && latest.failure && latest.failure->reads.empty()) {
    return step("There is nothing for a plan to watch. The timeline shows what the threads did.",
                "pt-localize timeline " + shell_quoted(latest.dump));
  }
  if (!ran_under_plan(latest)) {
    return step(
        "The last failure ran without a watch plan. A plan makes later runs record the variables "
        "that fed it." +
            why_unwatched(latest),
        "pt-localize plan " + folder);
  }
  if (count_passing_under_plan(report.runs, latest.build_id) == 0) {
    return step(
        "A failure was recorded under the plan, but no passing run to compare it with. For a "
        "service that "
        "does not exit, `ptmon dump PID` records one.",
        fmt::format("ptmon run --dir {} -- {}", folder, shell_quoted(latest.program)));
  }
  return step(
      "What was watched does not explain the failure. Planning again moves on to other variables.",
      "pt-localize plan " + folder);
}

std::string report_as_text(const Report& report) {
  const std::string note = note_on_sample(report.runs);
  return fmt::format("{}\n{}{}", counts_of_runs(report.runs), note.empty() ? "" : wrapped(note, 0),
                     findings_as_text(report));
}

std::string findings_as_text(const Report& report) {
  std::string text = failures_as_text(report) + "\n";
  const std::vector<Finding>& findings = report.analysis.findings;
  for (size_t index = 0; index < findings.size(); ++index)
    text += finding_as_text(report.catalog, findings[index], index + 1);
  if (findings.empty() && !report.runs.failed.empty()) text += "No finding yet.\n";
  return text + next_step(report);
}

std::string plan_as_text(const Report& report, const std::vector<ProgramPlan>& plan,
                         const std::string& path) {
  std::string text = fmt::format("Wrote {}\n", printable(path));
  bool watches_anything = false;
  for (const ProgramPlan& program : plan) {
    text += fmt::format("{} (build {}) will watch{}\n", printable(os::file_name(program.program)),
                        decoder::to_hex(program.build_id).substr(0, 12),
                        program.targets.empty() ? " nothing." : ":");
    for (const PlannedTarget& planned : program.targets)
      text += "  " + printable(planned.description) + "\n";
    if (program.waiting > 0)
      text += fmt::format("  ({} for a later plan)\n", counted(program.waiting, "more location"));
    watches_anything |= !program.targets.empty();
  }
  if (!watches_anything) return text + next_step(report);
  const std::string folder = shell_quoted(report.folder);
  return text + fmt::format(
                    "Restart the program with PTMON_DIR={0}, and let it both pass and fail again.\n"
                    "Next: pt-localize {0}\n",
                    folder);
}

}  // namespace ptmon::localizer
