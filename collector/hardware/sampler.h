#pragma once

#include "collector/state/perf_logs.h"
#include "collector/watch/candidates.h"
#include "collector/watch/governor.h"

namespace ptmon::collector {

// Asks libpfm4, for the thread that is about to start the host's first. It takes milliseconds, and
// later it would race with the host's setenv, fork and chroot. Without it, the events come from
// sysfs.
void look_up_pmu_events();

// The `pmu` source. Like rotation it works in sampling windows, since even an event that never
// fires makes each context switch slower. For the helper thread.
class Sampler {
 public:
  Sampler(Governor& governor, Candidates& candidates);
  Sampler(const Sampler&) = delete;
  Sampler& operator=(const Sampler&) = delete;
  ~Sampler() { shut_down(); }

  // Whether there is a PMU that has not failed its trial.
  [[nodiscard]] bool is_available() const { return state_ != State::kOff; }
  // Whether it runs, or can afford to.
  bool has_work();
  [[nodiscard]] bool is_running() const { return is_running_; }

  // Holds the trial, if that has not happened yet.
  bool open();
  void tick();
  void shut_down();

 private:
  enum class State { kUntried, kWorks, kOff };

  void charge_and_select(SampleLog& log);
  void attach_threads(SampleLog& log);
  static void detach(SampleLog& log, SampledThread& sampled);

  Governor& governor_;
  Candidates& candidates_;
  State state_ = State::kOff;
  os::SampledEvents events_;
  std::array<uint64_t, os::SampledEvents::kMost> periods_{};
  uint64_t samples_read_ = 0;
  size_t most_threads_ = 0;
  bool is_running_ = false;
};

}  // namespace ptmon::collector
