#pragma once

#include <atomic>
#include <functional>
#include <string_view>

namespace ptmon {

// Is told how far a long job has come, from any thread. May be empty.
using Progress = std::function<void(std::string_view stage, size_t done, size_t total)>;

class Stage {
 public:
  Stage(const Progress& progress, std::string_view name, size_t total)
      : progress_(progress), name_(name), total_(total) {}

  void count_one() {
    if (progress_) progress_(name_, ++done_, total_);
  }

 private:
  const Progress& progress_;
  std::string_view name_;
  size_t total_;
  std::atomic<size_t> done_ = 0;
};

}  // namespace ptmon
