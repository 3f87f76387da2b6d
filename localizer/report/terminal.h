// Text that is fit for a terminal.
#pragma once

#include <string>
#include <string_view>

#include "localizer/finding.h"

namespace ptmon::localizer {

// Dumps and sources are not ours, so their control characters must not reach the terminal.
std::string printable(std::string_view text);

// Cut or padded to so many characters.
std::string fitted(std::string_view text, size_t width);

std::string wrapped(std::string_view text, size_t indent);

std::string shell_quoted(std::string_view word);

// "list.c:11 in stage_initial"
std::string place_of(const Catalog& catalog, SiteId site);

// "SIGSEGV in thread 2 at list.c:13 in stage_initial"
std::string failure_in_words(const Catalog& catalog, const decoder::Failure& failure);

}  // namespace ptmon::localizer
