// Findings as SARIF 2.1.0, for annotations in CI.

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <array>
#include <filesystem>
#include <nlohmann/json.hpp>

#include "localizer/evidence/call_stack.h"
#include "report/report.h"
#include "report/wording.h"

namespace ptmon::report {
namespace {

using Json = nlohmann::ordered_json;

constexpr std::array<std::pair<BugKind, std::string_view>, 5> kRules{{
    {BugKind::kOrderViolation, "Two accesses came in the wrong order"},
    {BugKind::kAtomicityViolation, "One thread's access fell between two of another's"},
    {BugKind::kMultiVariable, "Two variables that belong together were seen half changed"},
    {BugKind::kDeadlock, "Threads wait for each other in a cycle"},
    {BugKind::kMemoryError, "Memory was misused in a way that no order explains"},
}};

// In a message, braces are placeholders and [text](target) is a link.
Json sarif_message(std::string_view text) {
  std::string literal;
  for (const char byte : text) {
    if (byte == '(' && literal.ends_with(']')) literal += ' ';
    literal.append(byte == '{' || byte == '}' ? 2 : 1, byte);
  }
  return {{"text", literal}};
}

// CI services match a file by its path in the checkout, which is where they run the tool.
std::string uri_of(const std::filesystem::path& file) {
  std::error_code ignored;
  const auto relative =
      file.lexically_normal().lexically_relative(std::filesystem::current_path(ignored));
  const auto path = relative.empty() || *relative.begin() == ".." ? file : relative;
  std::string uri = path.is_absolute() ? "file://" : "";
  for (const char byte : path.native()) {
    const auto code = static_cast<unsigned char>(byte);
    const bool is_plain =
        std::isalnum(code) != 0 || std::string_view("/-._~").find(byte) != std::string_view::npos;
    uri += is_plain ? std::string(1, byte) : fmt::format("%{:02X}", code);
  }
  return uri;
}

Json sarif_location(const Site& site) {
  Json location = Json::object();
  if (!site.file.empty()) {
    location["physicalLocation"] = {{"artifactLocation", {{"uri", uri_of(site.file)}}}};
    if (site.line > 0) location["physicalLocation"]["region"] = {{"startLine", site.line}};
  } else if (!site.module.empty()) {
    location["physicalLocation"] = {{"artifactLocation", {{"uri", uri_of(site.module)}}},
                                    {"address", {{"relativeAddress", site.offset}}}};
  }
  if (!site.function.empty()) {
    location["logicalLocations"] =
        Json::array({{{"fullyQualifiedName", site.function}, {"kind", "function"}}});
  }
  return location;
}

Json sarif_location(const Catalog& catalog, const Access& access) {
  Json location = sarif_location(catalog.site(access.site));
  location["message"] = sarif_message(access_in_words(catalog, access));
  return location;
}

Json sarif_stack(const Catalog& catalog, const Access& access) {
  Json frames = Json::array();
  for (const localizer::StackFrame& frame : localizer::frames_of(catalog, access.stack)) {
    const Site& site = catalog.site(frame.site);
    frames.push_back({{"location", sarif_location({site.build_id, site.offset, site.module,
                                                   frame.source.function, frame.source.file,
                                                   frame.source.line})},
                      {"threadId", access.thread}});
  }
  return {{"message", sarif_message(access_in_words(catalog, access))}, {"frames", frames}};
}

Json thread_flows(const Catalog& catalog, const Finding& finding) {
  Json flows = Json::array();
  for (const ThreadId thread : threads_of(finding.accesses)) {
    Json steps = Json::array();
    for (size_t index = 0; index < finding.accesses.size(); ++index) {
      if (finding.accesses[index].thread != thread) continue;
      steps.push_back({{"executionOrder", index + 1},
                       {"location", sarif_location(catalog, finding.accesses[index])},
                       {"stack", sarif_stack(catalog, finding.accesses[index])}});
    }
    flows.push_back({{"id", std::to_string(thread)}, {"locations", steps}});
  }
  return flows;
}

std::string_view level_of(const Finding& finding) {
  return finding.evidence == Evidence::kInferred ? "warning" : "error";
}

Json sarif_result(const Catalog& catalog, const Finding& finding, size_t rank) {
  std::string text = as_sentence(title_of(catalog, finding));
  for (const Paragraph& paragraph : explanation_of(catalog, finding))
    text += (paragraph.is_item ? "\n- " : "\n") + paragraph.text;
  Json result{{"ruleId", name_of(finding.kind())},
              {"level", level_of(finding)},
              {"message", sarif_message(text)},
              {"properties",
               {{"rank", rank},
                {"evidence", name_of(finding.evidence)},
                {"methods", methods_of(finding)}}}};
  if (finding.accesses.empty()) return result;

  // A result is annotated in one place, which should be one that a reader can open.
  auto primary = std::ranges::find_if(finding.accesses, [&](const Access& access) {
    return !catalog.site(access.site).file.empty();
  });
  if (primary == finding.accesses.end()) primary = finding.accesses.begin();
  result["locations"] = Json::array({sarif_location(catalog, *primary)});
  for (const Access& access : finding.accesses) {
    if (&access == &*primary) continue;
    Json related = sarif_location(catalog, access);
    related["id"] = &access - finding.accesses.data() + 1;
    result["relatedLocations"].push_back(related);
  }
  result["codeFlows"] = Json::array({{{"threadFlows", thread_flows(catalog, finding)}}});
  return result;
}

// A failure without a finding must not look like a clean run. A suspect is no result, or it would
// be pinned to a line of the checkout.
Json notifications_of(const Report& report) {
  Json notifications = Json::array();
  for (size_t number = 0; number < report.analysis.groups.size(); ++number) {
    if (!localizer::ranks_of_group(report.analysis, number).empty()) continue;
    const std::string text = fmt::format("{}", fmt::join(summary_of_group(report, number), "\n"));
    notifications.push_back({{"level", "warning"}, {"message", sarif_message(text)}});
  }
  const auto add_note = [&](const std::string& text) {
    notifications.push_back({{"level", "note"}, {"message", sarif_message(text)}});
  };
  for (const Finding& suspect : report.analysis.suspects) {
    if (is_worth_showing(report, suspect))
      add_note("Suspect: " + suspect_in_words(report.catalog, suspect));
  }
  for (const std::string& limit : limits_in_words(report.runs)) add_note(limit);
  return notifications;
}

}  // namespace

std::string report_as_sarif(const Report& report, std::string_view version) {
  Json rules = Json::array();
  for (const auto& [kind, meaning] : kRules)
    rules.push_back({{"id", name_of(kind)}, {"shortDescription", sarif_message(meaning)}});
  Json results = Json::array();
  for (const Finding& finding : report.analysis.findings)
    results.push_back(sarif_result(report.catalog, finding, results.size() + 1));
  const Json run{
      {"tool", {{"driver", {{"name", "ptmon"}, {"version", version}, {"rules", rules}}}}},
      {"invocations", Json::array({{{"executionSuccessful", true},
                                    {"toolExecutionNotifications", notifications_of(report)}}})},
      {"results", results}};
  const Json log{{"$schema", "https://json.schemastore.org/sarif-2.1.0.json"},
                 {"version", "2.1.0"},
                 {"runs", Json::array({run})}};
  return log.dump(2, ' ', false, Json::error_handler_t::replace) + "\n";
}

}  // namespace ptmon::report
