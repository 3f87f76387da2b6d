#include "cli/hunt_progress.h"

#include <fmt/core.h>
#include <unistd.h>

#include <utility>

#include "cli/output.h"
#include "common/os/syscall.h"

namespace ptmon::cli {

std::string describe(const lab::Tally& tally) {
  return fmt::format("{} runs in {:.1f} s ({} predicted orders, {} random)", tally.runs,
                     static_cast<double>(tally.elapsed) / os::kSecond, tally.predicted,
                     tally.random);
}

HuntProgress::HuntProgress() : is_terminal_(isatty(STDERR_FILENO) != 0) {}

void HuntProgress::say(std::string_view text) {
  clear();
  complain(text);
}

void HuntProgress::warn(std::string_view text) {
  clear();
  print_warnings({std::string(text)});
}

void HuntProgress::count(const lab::Tally& tally) {
  if (tally.elapsed - shown_at_ < (is_terminal_ ? os::kSecond / 5 : 5 * os::kSecond)) return;
  shown_at_ = tally.elapsed;
  const std::string line = fmt::format("{}, {} waiting", describe(tally), tally.waiting);
  if (!is_terminal_) return complain(line);
  std::fprintf(stderr, "\r%s\033[K", line.c_str());
  is_line_shown_ = true;
}

void HuntProgress::clear() {
  if (std::exchange(is_line_shown_, false)) std::fputs("\r\033[K", stderr);
}

}  // namespace ptmon::cli
