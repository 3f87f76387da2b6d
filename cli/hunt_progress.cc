#include "cli/hunt_progress.h"

#include <fmt/core.h>

#include "cli/output.h"
#include "common/os/syscall.h"

namespace ptmon::cli {

std::string describe(const lab::Tally& tally) {
  return fmt::format("{} runs in {:.1f} s ({} predicted orders, {} random)", tally.runs,
                     static_cast<double>(tally.elapsed) / os::kSecond, tally.predicted,
                     tally.random);
}

void HuntProgress::say(std::string_view text) {
  clear();
  complain(text);
}

void HuntProgress::warn(std::string_view text) {
  clear();
  print_warnings({std::string(text)});
}

void HuntProgress::count(const lab::Tally& tally) {
  if (line_.is_due(tally.elapsed))
    line_.show(fmt::format("{}, {} waiting", describe(tally), tally.waiting));
}

}  // namespace ptmon::cli
