// Keeps the helper's dlopen and the host's forks apart. A child that was forked in the middle would
// abort at its own next dlopen.
#pragma once

#include <atomic>

#include "common/os/syscall.h"

namespace ptmon::collector {

class LoaderGate {
 public:
  // For the helper, which does without the library if a fork is under way.
  bool try_begin_loading() {
    is_loading_ = 1;
    if (forks_ == 0) return true;
    end_loading();
    return false;
  }
  void end_loading() {
    is_loading_ = 0;
    os::wake_all(is_loading_);
  }

  // The limit is for a fork by a thread that holds the loader's lock, which the helper then waits
  // for.
  void before_fork() {
    ++forks_;
    if (is_loading_ != 0)
      os::wait_until(is_loading_, os::kSecond, [](uint32_t loading) { return loading == 0; });
  }
  void after_fork() { --forks_; }
  void reset_in_child() { forks_ = is_loading_ = 0; }

 private:
  std::atomic<uint32_t> forks_ = 0;
  std::atomic<uint32_t> is_loading_ = 0;
};

inline constinit LoaderGate loader_gate;

}  // namespace ptmon::collector
