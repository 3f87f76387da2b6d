#include "recovery/audit/audit.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <mutex>
#include <set>

#include "analysis/symbols/binary.h"
#include "analysis/symbols/source_position.h"
#include "common/error.h"
#include "common/parallel.h"
#include "recovery/audit/site_auditor.h"
#include "recovery/fix_site.h"
#include "recovery/static_site.h"

namespace ptmon::audit {
namespace {

using symbols::Binary;

std::unique_ptr<x86::Image> open_image(const std::filesystem::path& path) {
  std::unique_ptr<x86::Image> image;
  try {
    image = std::make_unique<x86::Image>(path.string());
  } catch (const Error& error) {
    throw Error(fmt::format("{}: {}. Give the path of a program or a shared library", path.string(),
                            error.what()));
  }
  if (image->code_ranges().empty()) {
    throw Error(fmt::format(
        "{}: it has no .eh_frame_hdr, so nothing in it can be rolled back. Give a linked program "
        "or library that was built with unwind tables",
        path.string()));
  }
  return image;
}

void describe(Binary& binary, CodeLocation& location) {
  if (location.offset == 0) return;
  symbols::DebugInfo* info = binary.debug_info();
  const auto source =
      info != nullptr ? source_position(*info, binary.image(), location.offset) : std::nullopt;
  if (source) location.source = *source;
  const auto* symbol = binary.symbols().containing(location.offset);
  if (location.source.function.empty() && symbol != nullptr) {
    location.source.function = symbols::readable_name(symbol->name);
  }
}

// Which sites the user has asked for.
class Selection {
 public:
  Selection(std::string_view text, Binary& binary) : text_(os::trim(text)), binary_(binary) {
    if (text_.empty()) return;
    const auto site = recovery::FixSite::parse(text_.starts_with("0x") ? "module+" + text_ : text_);
    const size_t colon = text_.rfind(':');
    const auto line =
        colon != text_.npos ? os::parse_number(text_.substr(colon + 1), 10) : std::nullopt;
    if (site) {
      offset_ = site->offsets[0];
    } else if (!line || colon == 0) {
      throw Error(fmt::format("--site {}: give FILE:LINE, or an offset such as 0x12a4", text_));
    } else if (binary.debug_info() == nullptr) {
      if (!binary.debug_warning().empty()) throw Error(binary.debug_warning());
      throw Error(fmt::format(
          "--site {}: the binary has no debug information. Give an offset, or --debug-dir", text_));
    } else {
      file_ =
          "/" +
          std::filesystem::path(text_.substr(0, colon)).lexically_normal().relative_path().string();
      line_ = *line;
    }
  }

  bool takes(uint64_t offset) {
    if (file_.empty()) return text_.empty() || offset == offset_;
    const std::lock_guard one_at_a_time(mutex_);
    const auto frames = binary_.debug_info()->frames_at(offset);
    return std::ranges::any_of(frames, [&](const SourceFrame& frame) {
      return static_cast<uint64_t>(frame.line) == line_ && ("/" + frame.file).ends_with(file_);
    });
  }

 private:
  std::string text_;
  Binary& binary_;
  std::mutex mutex_;
  std::string file_;
  uint64_t line_ = 0;
  uint64_t offset_ = 0;
};

std::vector<uint64_t> find_assert_functions(const Request& request, Binary& binary, Audit& audit) {
  std::vector<uint64_t> entries;
  static_cast<void>(binary.debug_info());  // which may bring more symbols
  for (const std::string& name : request.assert_functions) {
    const size_t before = entries.size();
    if (const auto location = recovery::FixSite::parse(name)) {
      if (location->module == audit.module) entries.push_back(location->offsets[0]);
    }
    for (const auto& symbol : binary.symbols().all()) {
      if (recovery::symbol_names_function(symbol.name, os::trim(name)))
        entries.push_back(symbol.address);
    }
    if (entries.size() == before) {
      audit.warnings.push_back(fmt::format(
          "{} defines no assertion function {}. In a stripped binary, give MODULE+0xOFFSET",
          audit.module, name));
    }
  }
  return entries;
}

}  // namespace

std::string Audit::fix_setting(const AuditedSite& site) const {
  std::string setting = fmt::format("{}+{:#x}", module, site.location.offset);
  for (const uint64_t call : site.calls) setting += fmt::format(":{:#x}", call);
  return setting;
}

std::string Audit::fix_setting() const {
  std::set<uint64_t> points;
  std::vector<std::string> settings;
  for (const AuditedSite& site : sites) {
    if (site.prospect == Prospect::kInFixMode && settings.size() < recovery::FixSite::kMost &&
        points.insert(site.point.offset).second) {
      settings.push_back(fix_setting(site));
    }
  }
  return fmt::format("{}", fmt::join(settings, ","));
}

Audit audit_binary(const Request& request) {
  Audit audit{.module = request.binary.filename(), .sites = {}, .warnings = {}};
  Binary binary(open_image(request.binary), request.binary, {.folders = request.debug_folders},
                [&](std::string warning) { audit.warnings.push_back(std::move(warning)); });
  const std::vector<uint64_t> assert_functions = find_assert_functions(request, binary, audit);
  Selection selection(request.site, binary);

  const auto ranges = binary.image().code_ranges();
  std::vector<std::vector<AuditedSite>> by_range(ranges.size());
  Indexes indexes(ranges.size());
  run_workers(workers_for(ranges.size()), [&](size_t) {
    SiteAuditor auditor(request.binary, assert_functions, request.depth);
    while (const auto index = indexes.take()) {
      std::vector<SiteAuditor::Case> cases = auditor.sites_in(ranges[*index]);
      std::erase_if(cases, [&](const SiteAuditor::Case& item) {
        return !selection.takes(item.result.location.offset);
      });
      auditor.audit(cases);
      for (SiteAuditor::Case& item : cases) by_range[*index].push_back(std::move(item.result));
    }
  });

  for (auto& sites : by_range) std::ranges::move(sites, std::back_inserter(audit.sites));
  if (audit.sites.empty() && !request.site.empty()) {
    throw Error(
        fmt::format("--site {}: nothing there can fail in {}. `ptmon audit {}` lists the sites",
                    request.site, audit.module, request.binary.string()));
  }
  for (size_t i = 0; request.wants_places && i < audit.sites.size(); ++i) {
    for (CodeLocation* location :
         {&audit.sites[i].location, &audit.sites[i].culprit, &audit.sites[i].point}) {
      describe(binary, *location);
    }
  }
  return audit;
}

}  // namespace ptmon::audit
