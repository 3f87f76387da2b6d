#include <fmt/format.h>

#include <algorithm>
#include <filesystem>
#include <fstream>

#include "common/os/text.h"
#include "localizer/first_failure/method.h"
#include "localizer/report/report.h"
#include "localizer/report/terminal.h"

namespace ptmon::localizer {
namespace {

constexpr size_t kIndent = 3;
constexpr size_t kTableWidth = 110;
constexpr size_t kNarrowestColumn = 34;

std::string source_line(const decoder::Site& site) {
  std::error_code error;
  if (site.file.empty() || !std::filesystem::is_regular_file(site.file, error)) return "";
  std::ifstream file(site.file);
  std::string line;
  for (int number = 0; number < site.line; ++number) {
    if (!std::getline(file, line)) return "";
  }
  line.erase(0, line.find_first_not_of(" \t"));
  return line;
}

bool source_is_newer(const decoder::Site& site) {
  std::error_code no_source;
  std::error_code no_binary;
  const auto edited = std::filesystem::last_write_time(site.file, no_source);
  const auto built = std::filesystem::last_write_time(site.module, no_binary);
  return !no_source && !no_binary && edited > built;
}

std::vector<std::string> cell_of(const Catalog& catalog, const Access& access) {
  const std::string_view unrun = access.op == Op::kLock ? " (blocked)" : " (never ran)";
  std::vector<std::string> lines{
      fmt::format("{} {}{}", name_of(access.original_op), catalog.location_name(access.location),
                  !access.executed    ? unrun
                  : access.is_certain ? ""
                                      : " (may have run)"),
      "  " + place_of(catalog, access.site)};
  if (access.part == format::Part::kFault) lines[0] = "crash";
  if (access.part == format::Part::kRoot) lines[0].insert(0, "ROOT: ");
  if (const std::string source = source_line(catalog.site(access.site)); !source.empty())
    lines.push_back("  > " + source);
  return lines;
}

// A column for each thread, with time running down.
std::string side_by_side(const Catalog& catalog, const Finding& finding) {
  std::vector<ThreadId> threads;
  for (const Access& access : finding.accesses) {
    if (std::find(threads.begin(), threads.end(), access.thread) == threads.end())
      threads.push_back(access.thread);
  }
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

std::string as_item(const std::string& text) {
  return wrapped(text, kIndent + 2).replace(kIndent, 1, "-");
}

std::string statistics_as_text(const Catalog& catalog, const Finding& finding) {
  std::string text;
  if (finding.methods.size() > 1)
    text +=
        wrapped(fmt::format("Methods that agree: {}.", fmt::join(finding.methods, ", ")), kIndent);
  if (std::any_of(finding.macros.begin(), finding.macros.end(),
                  [](const Macro& macro) { return macro.accesses > 1; })) {
    text += wrapped("The accesses lie in these stretches:", kIndent);
    for (const Macro& macro : finding.macros) {
      std::vector<std::string> lines;
      for (const SiteId site : macro.sites) lines.push_back(catalog.position(site));
      text += as_item(fmt::format("thread {}, {} of shared memory: {}", macro.thread,
                                  counted(macro.accesses, "use"), fmt::join(lines, ", ")));
    }
  }
  if (!finding.invariants.empty()) text += wrapped("Broken invariants:", kIndent);
  for (const BrokenInvariant& broken : finding.invariants) {
    text += as_item(
        fmt::format("{}, at the {} of {}{}{}", broken.text, broken.is_at_exit ? "exit" : "entry",
                    broken.function, broken.values.empty() ? "" : ". Here " + broken.values,
                    broken.instead.empty() ? "" : ". Failing runs have " + broken.instead));
  }
  return text;
}

std::string finding_as_text(const Catalog& catalog, const Finding& finding, size_t rank) {
  std::string kind(name_of(finding.kind));
  std::replace(kind.begin() + (finding.kind == Kind::kMultiVariable ? 6 : 0), kind.end(), '-', ' ');
  if (finding.cause) kind += fmt::format(" ({})", name_of(*finding.cause));
  const std::vector<std::string> variables = variables_of(catalog, finding);
  std::string text = printable(fmt::format(
      "#{} {}{}{} ({}, in {})", rank, kind, variables.empty() ? "" : " on ",
      fmt::join(variables, ", "), name_of(finding.evidence),
      counted(finding.support && finding.score ? finding.support->failing : finding.failures,
              "failed run")));
  text += "\n\n" + side_by_side(catalog, finding) + "\n" +
          wrapped(finding.what_went_wrong, kIndent) + wrapped(finding.in_passing_runs, kIndent);
  if (finding.evidence == Evidence::kInferred && !finding.score) {
    text += wrapped(
        finding.reasons.empty()
            ? "The use was not recorded. It is reconstructed from the code and the dump."
            : "This order was not recorded. It is reconstructed from the code and the dump:",
        kIndent);
  }
  for (const std::string& reason : finding.reasons) text += as_item(reason);
  text += statistics_as_text(catalog, finding);
  if (finding.is_tied)
    text += wrapped("It ties with another finding: the evidence does not choose between them.",
                    kIndent);
  if (finding.relevance > Relevance::kFeeds) {
    text += wrapped(
        "No path was found from this variable to the failure, so the order may be harmless.",
        kIndent);
  }
  if (std::any_of(finding.accesses.begin(), finding.accesses.end(), [&](const Access& access) {
        return source_is_newer(catalog.site(access.site));
      })) {
    text += wrapped("The source is newer than the binary, so the quoted lines may have moved.",
                    kIndent);
  }
  return text + "\n";
}

std::string recovery_in_words(const Catalog& catalog, const decoder::Failure& failure) {
  if (!failure.recovery) return "";
  const decoder::Recovery& recovery = *failure.recovery;
  const format::Recovery& record = recovery.record;
  const std::string why =
      recovery.reason + (recovery.culprit != decoder::kNoSite
                             ? fmt::format(" ({})", catalog.position(recovery.culprit))
                             : "");
  if (record.outcome == format::Outcome::kRefused) return fmt::format("Not rolled back: {}.", why);
  const std::string rollback =
      fmt::format("to {}, {} in {:.1f} ms", catalog.position(recovery.point),
                  counted(record.attempts, "time"), static_cast<double>(record.waited) / 1e6);
  if (record.outcome == format::Outcome::kRecovered) {
    return fmt::format("Recovered: thread {} was rolled back {}.", failure.thread, rollback);
  }
  return fmt::format("Rolled back {}, but {}.", rollback,
                     record.outcome == format::Outcome::kGaveUp ? why : "the process ended first");
}

std::string failures_as_text(const Report& report) {
  const std::vector<Timeline>& failed = report.runs.failed;
  const bool has_several_builds =
      std::any_of(failed.begin(), failed.end(),
                  [&](const Timeline& run) { return run.build_id != failed[0].build_id; });
  std::string text;
  for (size_t number = 0; number < report.analysis.groups.size(); ++number) {
    const std::vector<size_t>& group = report.analysis.groups[number].failures;
    const Timeline& latest = failed[group.back()];
    if (!latest.failure) continue;
    const std::string build =
        has_several_builds
            ? fmt::format(" (build {})", decoder::to_hex(latest.build_id).substr(0, 12))
            : "";
    text += fmt::format("  {} x {}{}: {}\n", group.size(), printable(os::file_name(latest.program)),
                        build, failure_in_words(report.catalog, *latest.failure));
    text += wrapped(latest.failure->detail, 6) +
            wrapped(recovery_in_words(report.catalog, *latest.failure), 6);
    const auto recovered = static_cast<size_t>(std::count_if(
        group.begin(), group.end(), [&](size_t run) { return failed[run].was_recovered(); }));
    if (recovered > 0 && recovered < group.size())
      text += wrapped(fmt::format("{} of them recovered.", recovered), 6);
    const std::vector<size_t> ranks = ranks_of_group(report.analysis, number);
    if (ranks.empty()) text += wrapped(why_no_finding(report, latest), 6);
    if (!ranks.empty() && report.analysis.groups.size() > 1)
      text += wrapped(fmt::format("See #{}.", fmt::join(ranks, ", #")), 6);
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
  return fmt::format("{}, {}\n{}", counted(report.runs.failed.size(), "failed run"),
                     counted(report.runs.passed, "passing run"), findings_as_text(report));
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
