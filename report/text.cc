#include <fmt/format.h>

#include <algorithm>
#include <filesystem>

#include "common/os/text.h"
#include "report/report.h"
#include "report/terminal.h"
#include "report/wording.h"

namespace ptmon::report {
namespace {

constexpr size_t kIndent = 3;
constexpr size_t kTableWidth = 110;
constexpr size_t kNarrowestColumn = 34;

std::string item(const std::string& text, size_t indent) {
  return wrapped(text, indent + 2).replace(indent, 1, "-");
}

std::string stack_as_text(const Catalog& catalog, std::span<const SiteId> stack, size_t indent) {
  std::string text;
  for (const std::string& line : stack_in_words(catalog, stack))
    text += std::string(indent, ' ') + printable(line) + "\n";
  return text;
}

std::vector<std::string> cell_of(const Catalog& catalog, const Access& access) {
  std::vector<std::string> lines{action_of(catalog, access), "  " + place_of(catalog, access.site)};
  const Site& site = catalog.site(access.site);
  for (std::string& source : source_lines(site, site.line, site.line)) {
    if (!source.erase(0, source.find_first_not_of(" \t")).empty()) lines.push_back("  > " + source);
  }
  if (!access.called_from.empty()) lines.push_back("  called from " + access.called_from);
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
  add_row([&](ThreadId thread) { return lane_title(finding.accesses, thread); });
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
  for (const Paragraph& paragraph : explanation_of(catalog, finding))
    text += paragraph.is_item ? item(paragraph.text, kIndent) : wrapped(paragraph.text, kIndent);
  for (const Access& access : finding.accesses) {
    text += "\n" + wrapped(access_in_words(catalog, access) + ":", kIndent) +
            stack_as_text(catalog, access.stack, kIndent + 2);
  }
  return text + "\n";
}

std::string suspects_as_text(const Report& report) {
  const std::vector<Finding>& suspects = report.analysis.suspects;
  std::string text;
  for (const Finding& suspect : suspects) {
    if (is_worth_showing(report, suspect))
      text += item(suspect_in_words(report.catalog, suspect), 2);
  }
  return text.empty() ? "" : "Suspects, which fall short of a finding:\n" + text + "\n";
}

std::string limits_as_text(const localizer::Runs& runs) {
  std::string text;
  for (const std::string& limit : limits_in_words(runs)) text += item(limit, 2);
  return text.empty() ? "" : "Limits that were reached:\n" + text + "\n";
}

std::string failures_as_text(const Report& report) {
  std::string text;
  for (size_t number = 0; number < report.analysis.groups.size(); ++number) {
    const std::vector<std::string> summary = summary_of_group(report, number);
    for (const std::string& part : summary)
      text += &part == summary.data() ? "  " + printable(part) + "\n" : wrapped(part, 6);
    const AnalyzedRun& latest = report.runs.failed[report.analysis.groups[number].failures.back()];
    if (latest.failure && latest.failure->site != kNoSite)
      text += stack_as_text(report.catalog, latest.failure->stack, 8);
    for (const Thread& thread : latest.threads) {
      if (latest.failure && thread.number == latest.stalled_thread())
        text += wrapped(fmt::format("Thread {} waits in:", thread.number), 6) +
                stack_as_text(report.catalog, thread.stack, 8);
    }
  }
  return text;
}

// By the program's path, since argv[0] may be relative to a folder that is not known.
std::string command_of(const AnalyzedRun& run) {
  std::string command = shell_quoted(run.program);
  for (size_t index = 1; index < run.arguments.size(); ++index)
    command += " " + shell_quoted(run.arguments[index]);
  return command;
}

std::string target_in_words(const Catalog& catalog, const localizer::PlannedTarget& planned) {
  using Role = localizer::PlannedTarget::Role;
  const std::string& name = catalog.location_name(planned.location);
  const std::string position = catalog.position(planned.site);
  if (planned.role == Role::kReader) return fmt::format("each read of {} at {}", name, position);
  if (planned.role == Role::kWriter) return fmt::format("each write to {} at {}", name, position);
  std::string where;
  if (planned.target.kind == format::TargetKind::kStack) where = ", on a thread's stack";
  if (planned.target.kind == format::TargetKind::kHeap)
    where = fmt::format(", in block {} from its allocation site", planned.target.ordinal + 1);
  return fmt::format("{}{}{}, read at {}",
                     planned.role == Role::kSecondWord ? "the word after " : "", name, where,
                     position);
}

std::string probed_variables(const localizer::ProgramPlan& program) {
  std::string text;
  for (const localizer::ProbedVariable& variable : program.variables) {
    text += fmt::format("  {}, by probes on {}", printable(variable.name),
                        counted(variable.sites.size(), "instruction"));
    if (variable.unsafe_sites > 0)
      text += fmt::format(" ({} left out: their module has restartable sequences)",
                          variable.unsafe_sites);
    text += "\n";
  }
  for (const std::string& name : program.unprobed)
    text += fmt::format("  (the plan has no room for the probes of {})\n", printable(name));
  return text;
}

std::string why_unwatched(const AnalyzedRun& run) {
  const bool has_watchpoints = (run.cost.sources & format::kWatch) != 0;
  for (const std::string& note : run.notes) {
    if (!has_watchpoints && note.find(" off: ") != std::string::npos)
      return " In the last failed run, " + note;
  }
  return "";
}

}  // namespace

std::string next_step(const Report& report) {
  if (report.runs.failed.empty()) {
    return report.analysis.suspects.empty() ? "No run failed, so there is nothing to localize.\n"
                                            : "No run failed. A suspect is a bug unless a queue or "
                                              "the like orders its accesses.\n";
  }
  // Plans and passing runs are about production.
  const auto in_field = std::find_if(report.runs.failed.rbegin(), report.runs.failed.rend(),
                                     [](const AnalyzedRun& run) { return !run.is_hunted; });
  const AnalyzedRun& latest =
      in_field != report.runs.failed.rend() ? *in_field : report.runs.failed.back();
  const std::vector<Finding>& findings = report.analysis.findings;
  const std::string folder = shell_quoted(report.folder);
  const auto step = [](const std::string& reason, const std::string& command) {
    return wrapped(reason, 0) + "Next: " + command + "\n";
  };
  if (!findings.empty() && findings[0].is_from_lab()) {
    const std::string home = std::filesystem::path(findings[0].dump).parent_path();
    return step("The failing order can be run again, also under a debugger.",
                "ptmon replay " + shell_quoted(home.empty() ? "." : home));
  }
  if (!findings.empty() && findings[0].evidence == Evidence::kObserved &&
      findings[0].is_in_slice()) {
    return step("The timeline of the failed run shows everything around these accesses.",
                "pt-localize timeline " + shell_quoted(findings[0].dump));
  }
  if (latest.is_hunted) {
    return step("The timeline shows what the threads did.",
                "pt-localize timeline " + shell_quoted(latest.dump));
  }
  if (findings.empty() && latest.failure && latest.inference.reads.empty()) {
    return step("There is nothing for a plan to watch. The timeline shows what the threads did.",
                "pt-localize timeline " + shell_quoted(latest.dump));
  }
  if (!localizer::ran_under_plan(latest)) {
    return step(
        "The last failure ran without a watch plan. A plan makes later runs record the variables "
        "that fed it." +
            why_unwatched(latest),
        "pt-localize plan " + folder);
  }
  if (latest.probes.was_armed && latest.probes.is_sampled) {
    return step(
        "At the failure, the plan's probes did not cover every object. A larger budget lets them.",
        fmt::format("PTMON_PLAN_BUDGET={:g} ptmon run --dir {} -- {}",
                    std::min(latest.probes.budget_percent * 5, 100.0), folder, command_of(latest)));
  }
  if (localizer::count_passing_under_plan(report.runs, latest.build_id) == 0) {
    return step(
        "A failure was recorded under the plan, but no passing run to compare it with. For a "
        "service that "
        "does not exit, `ptmon dump PID` records one.",
        fmt::format("ptmon run --dir {} -- {}", folder, command_of(latest)));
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
  if (findings.empty() && !report.runs.failed.empty()) text += "No finding yet.\n\n";
  return text + suspects_as_text(report) + limits_as_text(report.runs) + next_step(report);
}

std::string plan_as_text(const Report& report, const std::vector<localizer::ProgramPlan>& plan,
                         const std::string& path) {
  std::string text = fmt::format("Wrote {}\n", printable(path));
  bool watches_anything = false;
  for (const localizer::ProgramPlan& program : plan) {
    text +=
        fmt::format("{} (build {}) will watch{}\n", printable(os::file_name(program.program)),
                    to_hex(program.build_id).substr(0, 12), program.is_empty() ? " nothing." : ":");
    for (const localizer::PlannedTarget& planned : program.targets)
      text += "  " + printable(target_in_words(report.catalog, planned)) + "\n";
    if (program.waiting > 0)
      text += fmt::format("  ({} for a later plan)\n", counted(program.waiting, "more location"));
    text += probed_variables(program);
    watches_anything |= !program.is_empty();
  }
  if (!watches_anything) return text + next_step(report);
  const std::string folder = shell_quoted(report.folder);
  const AnalyzedRun& example =
      report.runs.failed.empty() ? *report.runs.passing.back() : report.runs.failed.back();
  return text + fmt::format(
                    "A process with PTMON_DIR={0} takes this up within 2 s. To start one:\n"
                    "  ptmon run --dir {0} -- {1}\n"
                    "After its next failure, or after `ptmon dump PID`:\n"
                    "Next: pt-localize {0}\n",
                    folder, command_of(example));
}

}  // namespace ptmon::report
