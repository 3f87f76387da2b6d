#pragma once

#include <fmt/core.h>

#include <mutex>

#include "cli/output.h"
#include "common/os/syscall.h"
#include "common/progress.h"

namespace ptmon::cli {

// "[#####               ] grouping failures: 1250 of 5000"
class ProgressBar {
 public:
  explicit ProgressBar(uint64_t started_at = os::now()) : started_at_(started_at) {}

  [[nodiscard]] Progress as_progress() {
    return [this](std::string_view stage, size_t done, size_t total) { show(stage, done, total); };
  }
  void clear() { line_.clear(); }

 private:
  void show(std::string_view stage, size_t done, size_t total) {
    constexpr size_t kWidth = 20;
    // A few slow dumps are no reason to write into a script's log.
    constexpr size_t kFewest = 10;
    const std::lock_guard lock(mutex_);
    if (total < kFewest || !line_.is_due(os::now() - started_at_)) return;
    line_.show(fmt::format("[{:<{}}] {}: {} of {}", std::string(done * kWidth / total, '#'), kWidth,
                           stage, done, total));
  }

  std::mutex mutex_;
  StatusLine line_;
  uint64_t started_at_;
};

}  // namespace ptmon::cli
