#include "report/wording.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <filesystem>
#include <fstream>

#include "common/os/text.h"
#include "localizer/evidence/call_stack.h"
#include "report/terminal.h"

namespace ptmon::report {
namespace {

bool source_is_newer(const Site& site) {
  std::error_code no_source;
  std::error_code no_binary;
  const auto edited = std::filesystem::last_write_time(site.file, no_source);
  const auto built = std::filesystem::last_write_time(site.module, no_binary);
  return !no_source && !no_binary && edited > built;
}

std::string recovery_in_words(const Catalog& catalog, const Failure& failure) {
  if (!failure.recovery) return "";
  const Recovery& recovery = *failure.recovery;
  const format::Recovery& record = recovery.record;
  const std::string why =
      recovery.reason +
      (recovery.culprit != kNoSite ? fmt::format(" ({})", catalog.position(recovery.culprit)) : "");
  if (record.outcome == format::Outcome::kRefused) return fmt::format("Not rolled back: {}.", why);
  const std::string rollback =
      fmt::format("to {}, {} in {:.1f} ms", catalog.position(recovery.point),
                  counted(record.attempts, "time"), static_cast<double>(record.waited) / 1e6);
  if (record.outcome == format::Outcome::kRecovered) {
    return fmt::format("Recovered: thread {} was rolled back {}.", failure.thread, rollback);
  }
  return fmt::format(
      "Rolled back {}, but {}.", rollback,
      record.outcome == format::Outcome::kGaveUp ? why : "it was not seen to get past the failure");
}

std::string death_in_words(const AnalyzedRun& run, const Failure& failure) {
  const auto thread = std::ranges::find(run.threads, failure.thread, &Thread::number);
  const bool has_own_name = thread != run.threads.end() && !thread->name.empty() &&
                            !os::file_name(run.program).starts_with(thread->name);
  if (!has_own_name && failure.routine.empty()) return "";
  const bool is_waiting = failure.is_hang && run.stalled_thread() == 0;
  return as_sentence(fmt::format(
      "{}{}", has_own_name ? fmt::format("the thread is named {}", thread->name) : "",
      failure.routine.empty() ? ""
                              : fmt::format("{}it {} in {}", has_own_name ? ", and " : "",
                                            is_waiting ? "waits" : "ended", failure.routine)));
}

std::string stall_in_words(const Catalog& catalog, const AnalyzedRun& run, const Failure& failure) {
  const auto thread = std::ranges::find(run.threads, run.stalled_thread(), &Thread::number);
  if (thread == run.threads.end()) return "";
  const auto own = std::ranges::find_if(
      thread->stack, [&](SiteId site) { return catalog.site(site).is_user_code; });
  return fmt::format(
      "Thread {} is a watchdog: nothing that it looks at had changed since its previous look. So "
      "the failure is a hang, in which thread {} waits{}.",
      failure.thread, thread->number,
      own != thread->stack.end() ? " at " + catalog.position(*own) : "");
}

// A template's arguments can fill a screen.
std::string without_template_arguments(std::string_view function) {
  constexpr size_t kLongestWhole = 60;
  if (function.size() <= kLongestWhole || function.find("operator<") != function.npos ||
      function.find("operator>") != function.npos || function.find("operator->") != function.npos)
    return std::string(function);
  std::string name;
  int depth = 0;
  for (const char letter : function) {
    if (letter == '>') --depth;
    if (depth <= 0) name += letter;
    if (letter == '<' && depth++ == 0) name += "...";
  }
  return name;
}

void add_statistics(const Catalog& catalog, const Finding& finding, std::vector<Paragraph>& text) {
  if (finding.methods.size() > 1)
    text.push_back({fmt::format("Methods that agree: {}.", fmt::join(methods_of(finding), ", "))});
  if (std::ranges::any_of(finding.statistics.macros,
                          [](const Macro& macro) { return macro.accesses > 1; })) {
    text.push_back({"The accesses lie in these stretches:"});
    for (const Macro& macro : finding.statistics.macros) {
      std::vector<std::string> lines;
      for (const SiteId site : macro.sites) lines.push_back(catalog.position(site));
      text.push_back({fmt::format("thread {}, {} of shared memory: {}", macro.thread,
                                  counted(macro.accesses, "use"), fmt::join(lines, ", ")),
                      true});
    }
  }
  if (!finding.statistics.invariants.empty()) text.push_back({"Broken invariants:"});
  for (const BrokenInvariant& broken : finding.statistics.invariants) {
    text.push_back(
        {fmt::format("{}, at the {} of {}{}{}", invariant_in_words(broken),
                     broken.is_at_exit ? "exit" : "entry", broken.function,
                     broken.values.empty() ? "" : ". Here " + values_in_words(broken),
                     broken.instead.empty() ? "" : ". Failing runs have " + broken.instead),
         true});
  }
}

void add_doubts(const Catalog& catalog, const Finding& finding, std::vector<Paragraph>& text) {
  if (finding.standing.is_tied)
    text.push_back({"It ties with another finding: the evidence does not choose between them."});
  if (std::ranges::any_of(finding.accesses, [&](const Access& access) {
        return source_is_newer(catalog.site(access.site));
      })) {
    text.push_back({"The source is newer than the binary, so the quoted lines may have moved."});
  }
}

}  // namespace

std::string title_of(const Catalog& catalog, const Finding& finding) {
  std::string kind(name_of(finding.kind()));
  std::replace(kind.begin() + (finding.kind() == BugKind::kMultiVariable ? 6 : 0), kind.end(), '-',
               ' ');
  if (const auto cause = misuse_of_memory(finding)) kind += fmt::format(" ({})", name_of(*cause));
  const std::vector<std::string> variables = variables_of(catalog, finding.accesses);
  return fmt::format("{}{}{} ({}, in {})", kind, variables.empty() ? "" : " on ",
                     fmt::join(variables, ", "), name_of(finding.evidence),
                     counted(finding.statistics.support && finding.statistics.score
                                 ? finding.statistics.support->failing
                                 : finding.standing.failures,
                             "failed run"));
}

std::string action_of(const Catalog& catalog, const Access& access) {
  if (access.part == format::Part::kFault) return "crash";
  const std::string_view unrun = access.op == Op::kLock ? " (blocked)" : " (never ran)";
  const std::string& name = catalog.location_name(access.location);
  return fmt::format("{}{}{}{}{}", access.part == format::Part::kRoot ? "ROOT: " : "",
                     name_of(access.original_op), name.empty() ? "" : " ", name,
                     !access.executed    ? unrun
                     : access.is_certain ? ""
                                         : " (may have run)");
}

std::vector<Paragraph> explanation_of(const Catalog& catalog, const Finding& finding) {
  std::vector<Paragraph> text{{what_went_wrong(catalog, finding)},
                              {advice_in_words(catalog, finding)},
                              {passing_runs_in_words(catalog, finding)}};
  if (finding.evidence == Evidence::kInferred && !finding.statistics.score) {
    text.push_back(
        {!finding.deduction
             ? "The use was not recorded. It is reconstructed from the code and the dump."
             : "This order was not recorded. It is reconstructed from the code and the dump:"});
  }
  for (const std::string& reason : reasons_in_words(catalog, finding))
    text.push_back({reason, true});
  add_statistics(catalog, finding, text);
  add_doubts(catalog, finding, text);
  std::erase_if(text, [](const Paragraph& paragraph) { return paragraph.text.empty(); });
  return text;
}

std::string lane_title(std::span<const Access> accesses, ThreadId thread) {
  const auto access = std::ranges::find(accesses, thread, &Access::thread);
  std::string title = as_sentence(thread_in_words(thread));
  title.pop_back();
  const bool has_name = access != accesses.end() && !access->thread_name.empty();
  return has_name ? fmt::format("{} ({})", title, access->thread_name) : title;
}

std::string access_in_words(const Catalog& catalog, const Access& access) {
  std::string text =
      fmt::format("{}: {}", lane_title({&access, 1}, access.thread), action_of(catalog, access));
  if (access.value) text += fmt::format(", value {:#x}", *access.value);
  if (!access.locks) return text;
  const std::vector<std::string> locks = names_of_locks(*access.locks);
  return text + (locks.empty() ? ", holding no lock"
                               : fmt::format(", holding {}", fmt::join(locks, " and ")));
}

std::vector<std::string> stack_in_words(const Catalog& catalog, std::span<const SiteId> stack) {
  constexpr size_t kMostLines = 16;
  std::vector<localizer::StackFrame> frames = localizer::frames_of(catalog, stack);
  const auto outermost =
      std::find_if(frames.rbegin(), frames.rend(),
                   [](const localizer::StackFrame& frame) { return frame.is_user_code; });
  if (outermost != frames.rend()) frames.erase(outermost.base(), frames.end());
  std::vector<std::string> lines;
  for (size_t index = 0; index < frames.size(); ++index) {
    const localizer::StackFrame& frame = frames[index];
    // Of a library's frames, the one that the program called and the innermost say enough.
    const bool is_inside_library = index > 0 && index + 1 < frames.size() && !frame.is_user_code &&
                                   !frames[index + 1].is_user_code;
    if (is_inside_library) continue;
    if (lines.size() == kMostLines) {
      lines.push_back(fmt::format("and {}", counted(frames.size() - index, "more frame")));
      break;
    }
    const std::string function = without_template_arguments(frame.source.function);
    lines.push_back(fmt::format("#{:<2} {}{}", index, localizer::position_of(catalog, frame),
                                function.empty() ? "" : " in " + function));
  }
  return lines;
}

std::string shortfalls_in_words(const Finding& suspect) {
  constexpr std::array<std::string_view, 5> kReasons{
      "it is not shown to lead to the failure",
      "the accesses are synchronized, and merely came in this order",
      "nothing shows that the other thread's access ran",
      "the accesses may be to different objects", "this order cannot have happened"};
  std::vector<std::string_view> reasons;
  for (const Shortfall shortfall : suspect.shortfalls)
    reasons.push_back(kReasons[static_cast<size_t>(shortfall)]);
  return fmt::format("{}", fmt::join(reasons, ", and "));
}

std::string suspect_in_words(const Catalog& catalog, const Finding& suspect) {
  std::string what = what_went_wrong(catalog, suspect) +
                     (suspect.recurrence ? " " + passing_runs_in_words(catalog, suspect) : "");
  if (suspect.standing.failures == 0) return what;
  return fmt::format("{} But {}.", what, shortfalls_in_words(suspect));
}

bool is_worth_showing(const Report& report, const Finding& suspect) {
  return report.runs.failed.empty() ||
         std::ranges::any_of(suspect.standing.groups, [&](size_t group) {
           return localizer::ranks_of_group(report.analysis, group).empty();
         });
}

std::string counts_of_runs(const localizer::Runs& runs) {
  return fmt::format("{}, {}", counted(runs.failed.size(), "failed run"),
                     counted(runs.passed, "passing run"));
}

std::string note_on_sample(const localizer::Runs& runs) {
  if (runs.examined_failures() == runs.failed.size() && runs.passing_left_out == 0) return "";
  if (runs.failed.empty()) return "";
  return fmt::format("Findings count a sample of {} and {}. `--sample 0` examines all.",
                     counted(runs.examined_failures(), "failed run"),
                     counted(runs.passing.size(), "passing run"));
}

std::vector<std::string> summary_of_group(const Report& report, size_t number) {
  const std::vector<AnalyzedRun>& failed = report.runs.failed;
  const std::vector<size_t>& group = report.analysis.groups[number].failures;
  const AnalyzedRun& latest = failed[group.back()];
  if (!latest.failure) return {};
  const bool has_several_builds = std::ranges::any_of(
      failed, [&](const AnalyzedRun& run) { return run.build_id != failed[0].build_id; });
  const std::string build =
      has_several_builds ? fmt::format(" (build {})", to_hex(latest.build_id).substr(0, 12)) : "";
  std::vector<std::string> summary{
      fmt::format("{} x {}{}: {}", group.size(), os::file_name(latest.program), build,
                  failure_in_words(report.catalog, *latest.failure)),
      death_in_words(latest, *latest.failure), latest.failure->detail,
      stall_in_words(report.catalog, latest, *latest.failure),
      recovery_in_words(report.catalog, *latest.failure)};
  const auto recovered = static_cast<size_t>(
      std::ranges::count_if(group, [&](size_t run) { return failed[run].was_recovered(); }));
  if (recovered > 0 && recovered < group.size())
    summary.push_back(fmt::format("{} of them recovered.", recovered));
  const auto examined = static_cast<size_t>(
      std::ranges::count_if(group, [&](size_t run) { return !failed[run].is_outline; }));
  if (examined < group.size()) summary.push_back(fmt::format("{} of them examined.", examined));
  const std::vector<size_t> ranks = localizer::ranks_of_group(report.analysis, number);
  if (ranks.empty()) summary.push_back(why_no_finding(report, number));
  if (!ranks.empty() && report.analysis.groups.size() > 1)
    summary.push_back(fmt::format("See #{}.", fmt::join(ranks, ", #")));
  std::erase(summary, "");
  return summary;
}

std::vector<ThreadId> threads_of(const std::vector<Access>& accesses) {
  std::vector<ThreadId> threads;
  for (const Access& access : accesses) {
    if (std::find(threads.begin(), threads.end(), access.thread) == threads.end())
      threads.push_back(access.thread);
  }
  return threads;
}

std::vector<std::string> source_lines(const Site& site, int first, int last) {
  std::error_code error;
  if (site.file.empty() || !std::filesystem::is_regular_file(site.file, error)) return {};
  std::ifstream file(site.file);
  std::vector<std::string> lines;
  std::string line;
  for (int number = 1; number <= last && std::getline(file, line); ++number) {
    if (number >= first) lines.push_back(line);
  }
  return lines;
}

}  // namespace ptmon::report
