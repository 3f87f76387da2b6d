#pragma once

#include <span>

#include "localizer/evidence/accesses.h"

namespace ptmon::localizer {

struct StackFrame {
  SourceFrame source;  // its file is empty without debug information
  SiteId site = kNoSite;
  bool is_user_code = false;
};

// Innermost first, with a frame for each inlined function.
std::vector<StackFrame> frames_of(const Catalog& catalog, std::span<const SiteId> stack);

// "list.c:11", or "module+0xoffset".
std::string position_of(const Catalog& catalog, const StackFrame& frame);

// The innermost frame of the user's that is not also on one of the other stacks, and so the line
// that tells this call of a shared helper from theirs. Nothing if that is the access's own line.
std::optional<StackFrame> distinguishing_frame(const Catalog& catalog,
                                               std::span<const SiteId> stack,
                                               const std::vector<std::span<const SiteId>>& others);

}  // namespace ptmon::localizer
