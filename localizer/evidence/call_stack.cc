#include "localizer/evidence/call_stack.h"

#include <fmt/core.h>

#include <set>

#include "analysis/symbols/debug_info.h"
#include "common/os/text.h"

namespace ptmon::localizer {

std::vector<StackFrame> frames_of(const Catalog& catalog, std::span<const SiteId> stack) {
  std::vector<StackFrame> frames;
  for (const SiteId id : stack) {
    const Site& site = catalog.site(id);
    if (site.inlined.empty())
      frames.push_back({{site.function, site.file, site.line}, id, site.is_user_code});
    for (SourceFrame source : site.inlined) {
      const bool is_user_code = symbols::is_user_file(source.file);
      if (source.line == 0) source.file.clear();
      frames.push_back({std::move(source), id, is_user_code});
    }
  }
  return frames;
}

std::string position_of(const Catalog& catalog, const StackFrame& frame) {
  if (frame.source.file.empty()) return catalog.position(frame.site);
  return fmt::format("{}:{}", os::file_name(frame.source.file), frame.source.line);
}

std::optional<StackFrame> distinguishing_frame(const Catalog& catalog,
                                               std::span<const SiteId> stack,
                                               const std::vector<std::span<const SiteId>>& others) {
  std::set<std::string> shared;
  for (const std::span<const SiteId> other : others) {
    for (const StackFrame& frame : frames_of(catalog, other))
      shared.insert(position_of(catalog, frame));
  }
  bool is_own_line = true;
  for (const StackFrame& frame : frames_of(catalog, stack)) {
    if (!frame.is_user_code) continue;
    if (!shared.contains(position_of(catalog, frame)))
      return is_own_line ? std::nullopt : std::optional(frame);
    is_own_line = false;
  }
  return std::nullopt;
}

}  // namespace ptmon::localizer
