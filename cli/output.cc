#include "cli/output.h"

#include <fmt/core.h>

#include <cerrno>
#include <cstdio>

#include "common/error.h"
#include "common/os/text.h"
#include "report/terminal.h"

namespace ptmon::cli {

void print(std::string_view text) {
  if (std::fwrite(text.data(), 1, text.size(), stdout) != text.size() || std::fflush(stdout) != 0) {
    throw Error(fmt::format("cannot write the output: {}", os::error_text(errno)));
  }
}

void complain(std::string_view text) {
  while (!text.empty()) {
    const size_t length = std::min(text.find('\n'), text.size());
    const std::string line = localizer::printable(text.substr(0, length));
    std::fprintf(stderr, "%s: %s\n", program_invocation_short_name, line.c_str());
    text.remove_prefix(std::min(length + 1, text.size()));
  }
}

void print_warnings(const std::vector<std::string>& warnings) {
  for (const std::string& warning : warnings) complain("warning: " + warning);
}

}  // namespace ptmon::cli
