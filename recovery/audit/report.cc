#include "recovery/audit/audit.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <map>
#include <nlohmann/json.hpp>

#include "common/os/text.h"
#include "report/terminal.h"

namespace ptmon::audit {
namespace {

using Json = nlohmann::ordered_json;
using recovery::Refusal;

constexpr std::array<std::string_view, kKindCount> kKindNames{
    "memory-access", "division", "indirect-call", "library-read", "assertion", "check", "lock"};
constexpr std::array<std::string_view, 4> kProspectNames{"recoverable", "through-callers",
                                                         "fix-mode", "refused"};

using Counts = std::array<size_t, kProspectNames.size()>;

struct Totals {
  explicit Totals(const Audit& audit) {
    for (const AuditedSite& site : audit.sites) {
      const auto prospect = static_cast<size_t>(site.prospect);
      ++by_kind[site.kind][prospect];
      ++all[prospect];
      if (site.prospect == Prospect::kRefused) ++by_reason[site.refusal];
    }
  }

  std::map<Kind, Counts> by_kind;
  std::map<Refusal, size_t> by_reason;
  Counts all{};
};

std::string_view name_of(Kind kind) { return kKindNames[static_cast<size_t>(kind)]; }
std::string_view name_of(Prospect prospect) {
  return kProspectNames[static_cast<size_t>(prospect)];
}

std::string position_of(const CodeLocation& location) {
  if (location.source.file.empty()) return fmt::format("{:#x}", location.offset);
  return fmt::format("{}:{}", os::file_name(location.source.file), location.source.line);
}

std::string explanation_of(const Audit& audit, const AuditedSite& site) {
  if (site.prospect <= Prospect::kThroughCallers) return "rolls back to " + position_of(site.point);
  std::string reason(text_of(site.refusal).reason);
  if (site.culprit.offset != 0) reason += fmt::format(" ({})", position_of(site.culprit));
  if (site.prospect == Prospect::kInFixMode) reason += "; PTMON_FIX=" + audit.fix_setting(site);
  return reason;
}

Json location_json(const CodeLocation& location) {
  if (location.offset == 0) return {};
  const SourceFrame& source = location.source;
  return {{"offset", fmt::format("{:#x}", location.offset)},
          {"function", source.function.empty() ? Json() : Json(source.function)},
          {"file", source.file.empty() ? Json() : Json(source.file)},
          {"line", source.file.empty() ? Json() : Json(source.line)}};
}

Json counts_json(const Counts& counts) {
  Json json;
  for (size_t i = 0; i < counts.size(); ++i) json[kProspectNames[i]] = counts[i];
  return json;
}

}  // namespace

std::string sites_as_text(const Audit& audit) {
  std::string text;
  for (const AuditedSite& site : audit.sites) {
    std::string where = site.location.source.file.empty() ? "" : position_of(site.location) + " ";
    if (!site.location.source.function.empty()) where += "in " + site.location.source.function;
    text += report::printable(fmt::format("{:<#9x} {:<13} {:<15} {}{}{}", site.location.offset,
                                          name_of(site.kind), name_of(site.prospect), where,
                                          where.empty() ? "" : ": ", explanation_of(audit, site))) +
            "\n";
  }
  return text;
}

std::string summary_as_text(const Audit& audit) {
  const Totals totals(audit);
  std::string text = fmt::format("{}: {}\n\n{:<15}{:>17}\n", report::printable(audit.module),
                                 report::counted(audit.sites.size(), "failure site"), "",
                                 fmt::join(kProspectNames, ""));
  for (const auto& [kind, counts] : totals.by_kind) {
    text += fmt::format("{:<15}{:>17}\n", name_of(kind), fmt::join(counts, ""));
  }
  text += fmt::format("{:<15}{:>17}\n", "all", fmt::join(totals.all, ""));
  if (!totals.by_reason.empty()) text += "\nRefused, because\n";
  for (const auto& [refusal, count] : totals.by_reason) {
    text += fmt::format("{:>9}  {}\n", count, text_of(refusal).reason);
  }
  return text;
}

std::string audit_as_json(const Audit& audit, bool with_sites) {
  const Totals totals(audit);
  Json json{{"schema", 1},
            {"module", audit.module},
            {"totals", counts_json(totals.all)},
            {"kinds", Json::object()},
            {"reasons", Json::object()}};
  for (const auto& [kind, counts] : totals.by_kind)
    json["kinds"][name_of(kind)] = counts_json(counts);
  for (const auto& [refusal, count] : totals.by_reason)
    json["reasons"][text_of(refusal).name] = count;
  if (with_sites) json["sites"] = Json::array();
  for (size_t i = 0; with_sites && i < audit.sites.size(); ++i) {
    const AuditedSite& site = audit.sites[i];
    Json& entry = json["sites"].emplace_back(location_json(site.location));
    entry["kind"] = name_of(site.kind);
    entry["prospect"] = name_of(site.prospect);
    entry["reason"] = site.refusal != Refusal::kNone ? Json(text_of(site.refusal).name) : Json();
    entry["culprit"] = location_json(site.culprit);
    entry["point"] = location_json(site.point);
    entry["fix"] = site.prospect == Prospect::kInFixMode ? Json(audit.fix_setting(site)) : Json();
  }
  return json.dump(2, ' ', false, Json::error_handler_t::replace) + "\n";
}

}  // namespace ptmon::audit
