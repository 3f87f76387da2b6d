// Text that is fit for a terminal.
#pragma once

#include <string>
#include <string_view>

#include "report/words.h"

namespace ptmon::report {

// Dumps and sources are not ours, so their control characters must not reach the terminal.
std::string printable(std::string_view text);

// Cut or padded to so many characters.
std::string fitted(std::string_view text, size_t width);

std::string wrapped(std::string_view text, size_t indent);

std::string shell_quoted(std::string_view word);

// "login.c:25 in handle_request"
std::string place_of(const Catalog& catalog, SiteId site);

// "SIGSEGV in thread 2 at login.c:27 in handle_request"
std::string failure_in_words(const Catalog& catalog, const Failure& failure);

}  // namespace ptmon::report
