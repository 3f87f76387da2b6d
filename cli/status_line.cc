#include "cli/status_line.h"

#include <unistd.h>

#include <cstdio>
#include <utility>

#include "cli/output.h"
#include "common/os/syscall.h"

namespace ptmon::cli {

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
