#include "cli/output.h"

#include <fmt/core.h>
#include <unistd.h>

#include <cerrno>
#include <cstdio>
#include <utility>

#include "common/error.h"
#include "common/os/syscall.h"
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
    const std::string line = report::printable(text.substr(0, length));
    std::fprintf(stderr, "%s: %s\n", program_invocation_short_name, line.c_str());
    text.remove_prefix(std::min(length + 1, text.size()));
  }
}

void print_warnings(const std::vector<std::string>& warnings) {
  for (const std::string& warning : warnings) complain("warning: " + warning);
}

StatusLine::StatusLine() : is_terminal_(isatty(STDERR_FILENO) != 0) {}

bool StatusLine::is_due(uint64_t elapsed) {
  if (elapsed - shown_at_ < (is_terminal_ ? os::kSecond / 5 : 5 * os::kSecond)) return false;
  shown_at_ = elapsed;
  return true;
}

void StatusLine::show(const std::string& line) {
  if (!is_terminal_) return complain(line);
  std::fprintf(stderr, "\r%s\033[K", line.c_str());
  is_shown_ = true;
}

void StatusLine::clear() {
  if (std::exchange(is_shown_, false)) std::fputs("\r\033[K", stderr);
}

}  // namespace ptmon::cli
