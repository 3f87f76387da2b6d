// One page that needs no other file and runs no script.

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>

#include "report/report.h"
#include "report/terminal.h"
#include "report/wording.h"

namespace ptmon::report {
namespace {

// The policy is a second guard: even text that escaped its escaping could load and run nothing.
constexpr std::string_view kPageHead = R"(<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>ptmon findings</title>
<style>
:root { color-scheme: light dark; --rule: #8886; --bad: #d1453b; --good: #2b9457; }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 100rem; margin: 1.5rem auto;
       padding: 0 1.5rem; overflow-wrap: anywhere; }
h1 { font-size: 1.4rem; }
h2 { font-size: 1.15rem; border-top: 1px solid var(--rule); padding-top: 1rem; }
p, ul { max-width: 60rem; margin: .4rem 0; }
pre, code { font: 12.5px/1.4 ui-monospace, monospace; }
pre { margin: .3rem 0 0; white-space: pre-wrap; tab-size: 4; }
mark { color: inherit; background: #f0b42944; }
summary { cursor: pointer; margin-top: .4rem; }
.orders { display: flex; flex-wrap: wrap; gap: 1rem 2rem; align-items: start; margin: 1rem 0; }
.failing { --lane: var(--bad); flex: 2 1 40rem; }
.failing.crowded { flex-basis: 100%; }
.passing { --lane: var(--good); flex: 1 1 22rem; max-width: 50rem; }
table { width: 100%; table-layout: fixed; border-spacing: 4px; }
table + table { margin-top: 1rem; }
caption { text-align: left; font-weight: 600; color: var(--lane); padding: 0 4px; }
th { text-align: left; border-bottom: 2px solid var(--lane); }
td { vertical-align: top; padding: .4rem .6rem; }
td:not(:empty) { border-left: 3px solid var(--lane); background: #8881; }
td.unrun { border-left-style: dotted; }
</style>
)";

std::string as_html_text(std::string_view text) {
  std::string safe;
  for (const char byte : text) {
    switch (byte) {
      case '<': safe += "&lt;"; break;
      case '>': safe += "&gt;"; break;
      case '&': safe += "&amp;"; break;
      case '\t':
      case '\n': safe += byte; break;
      default: safe += printable({&byte, 1});
    }
  }
  return safe;
}

// Everything that comes from a dump or a source file enters the page here, and never an attribute.
std::string element(std::string_view tag, std::string_view text) {
  return fmt::format("<{0}>{1}</{0}>", tag, as_html_text(text));
}

std::string excerpt(const Site& site, int context) {
  constexpr size_t kLongestLine = 300;
  int number = std::max(site.line - context, 1);
  const std::vector<std::string> lines = source_lines(site, number, site.line + context);
  if (number + std::ssize(lines) <= site.line || site.line == 0) return "";
  size_t indent = std::string::npos;
  for (const std::string& line : lines) indent = std::min(indent, line.find_first_not_of(" \t\r"));
  std::string html = "<pre>";
  for (const std::string& line : lines) {
    const std::string text =
        fmt::format("{:>4}  {}", number, line.substr(std::min(indent, line.size()), kLongestLine));
    html += (number++ == site.line ? element("mark", text) : as_html_text(text)) + "\n";
  }
  return html + "</pre>";
}

// A column for each thread, with time running down.
std::string lanes(const Catalog& catalog, const Finding& finding, std::string_view caption,
                  const std::vector<ThreadId>& threads, const std::vector<Access>& accesses,
                  std::optional<int> source_context) {
  std::string html = "<table>" + element("caption", caption) + "\n<tr>";
  for (const ThreadId thread : threads) html += element("th", lane_title(finding.accesses, thread));
  for (const Access& access : accesses) {
    html += "\n<tr>";
    for (const ThreadId thread : threads) {
      html += thread != access.thread
                  ? "<td></td>"
                  : fmt::format(
                        "<td{}>{}<br>{}{}</td>", access.executed ? "" : " class=unrun",
                        element("b", action_of(catalog, access)),
                        element("code", place_of(catalog, access.site)),
                        source_context ? excerpt(catalog.site(access.site), *source_context) : "");
    }
  }
  return html + "</table>\n";
}

std::string orders_as_html(const Catalog& catalog, const Finding& finding) {
  if (finding.accesses.empty()) return "";
  const std::vector<ThreadId> threads = threads_of(finding.accesses);
  std::string passing;
  for (auto [first, second, runs] : finding.passing.instead) {
    // Both would be drawn in one lane if they are one site in two threads.
    if (first.thread == second.thread) continue;

    // In that run both ran, whatever became of them in the failing one.
    first.executed = second.executed = first.is_certain = second.is_certain = true;
    std::vector<ThreadId> both = threads_of({first, second});
    std::ranges::sort(both, {},
                      [&](ThreadId thread) { return std::ranges::find(threads, thread); });
    passing += lanes(catalog, finding, "Passing order", both, {first, second}, std::nullopt);
  }
  // Narrow lanes have room for one line of source, and for nothing beside them.
  const bool is_crowded = threads.size() > 2;
  return fmt::format(
      "<div class=orders><div class='failing{}'>{}</div>{}</div>\n", is_crowded ? " crowded" : "",
      lanes(catalog, finding, "Failing order", threads, finding.accesses, is_crowded ? 0 : 2),
      passing.empty() ? "" : "<div class=passing>" + passing + "</div>");
}

std::string stack_as_html(const Catalog& catalog, std::string_view title,
                          std::span<const SiteId> stack, bool is_open) {
  return fmt::format(
      "<details{}>{}{}</details>\n", is_open ? " open" : "", element("summary", title),
      element("pre", fmt::format("{}", fmt::join(stack_in_words(catalog, stack), "\n"))));
}

std::string stacks_as_html(const Catalog& catalog, const AnalyzedRun& run,
                           const std::vector<ThreadId>& threads) {
  std::string html;
  for (const Thread& thread : run.threads) {
    const bool has_failed = run.failure && (run.failure->thread == thread.number ||
                                            run.stalled_thread() == thread.number);
    if (thread.stack.empty() || (!has_failed && std::ranges::count(threads, thread.number) == 0))
      continue;
    html += stack_as_html(catalog,
                          fmt::format("Stack of thread {} at the failure{}", thread.number,
                                      thread.name.empty() ? "" : " (" + thread.name + ")"),
                          thread.stack, has_failed);
  }
  return html;
}

std::string list_as_html(std::string_view title, const std::vector<std::string>& items) {
  std::string html;
  for (const std::string& item : items) html += element("li", item) + "\n";
  return html.empty() ? "" : element("h2", title) + "\n<ul>\n" + html + "</ul>\n";
}

std::string finding_as_html(const Report& report, const Finding& finding, size_t rank) {
  std::string html = element("h2", fmt::format("#{} {}", rank, title_of(report.catalog, finding))) +
                     "\n" + orders_as_html(report.catalog, finding);
  bool is_in_list = false;
  for (const Paragraph& paragraph : explanation_of(report.catalog, finding)) {
    if (paragraph.is_item != is_in_list) html += is_in_list ? "</ul>" : "<ul>";
    is_in_list = paragraph.is_item;
    html += element(is_in_list ? "li" : "p", paragraph.text) + "\n";
  }
  if (is_in_list) html += "</ul>\n";
  for (const Access& access : finding.accesses)
    html +=
        stack_as_html(report.catalog, access_in_words(report.catalog, access), access.stack, true);
  const auto run = std::ranges::find(report.runs.failed, finding.dump, &AnalyzedRun::dump);
  if (run != report.runs.failed.end())
    html += stacks_as_html(report.catalog, *run, threads_of(finding.accesses));
  return fmt::format("<section id=finding-{}>\n{}</section>\n", rank, html);
}

std::string group_as_html(const Report& report, size_t number) {
  std::string html;
  for (const std::string& part : summary_of_group(report, number))
    html += html.empty() ? element("b", part) : element("p", part);
  // With no finding to carry it, the stack is all that there is to go on.
  if (localizer::ranks_of_group(report.analysis, number).empty()) {
    const AnalyzedRun& latest = report.runs.failed[report.analysis.groups[number].failures.back()];
    html += stacks_as_html(report.catalog, latest, {});
  }
  return html.empty() ? "" : "<li>" + html + "</li>\n";
}

}  // namespace

std::string report_as_html(const Report& report) {
  std::string html(kPageHead);
  html += element("h1", counts_of_runs(report.runs));
  if (const std::string note = note_on_sample(report.runs); !note.empty())
    html += element("p", note);
  html += "\n<ul>\n";
  for (size_t number = 0; number < report.analysis.groups.size(); ++number)
    html += group_as_html(report, number);
  html += "</ul>\n";
  const std::vector<Finding>& findings = report.analysis.findings;
  for (size_t index = 0; index < findings.size(); ++index)
    html += finding_as_html(report, findings[index], index + 1);
  std::vector<std::string> suspects;
  for (const Finding& suspect : report.analysis.suspects) {
    if (is_worth_showing(report, suspect))
      suspects.push_back(suspect_in_words(report.catalog, suspect));
  }
  html += list_as_html("Suspects, which fall short of a finding", suspects) +
          list_as_html("Limits that were reached", limits_in_words(report.runs));
  return html + "<h2>What to do next</h2>\n" + element("pre", next_step(report)) + "\n</html>\n";
}

}  // namespace ptmon::report
