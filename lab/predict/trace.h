// A run, with the indexes that prediction and confirmation both need.
#pragma once

#include <span>
#include <vector>

#include "lab/model/run.h"
#include "lab/predict/lock_sets.h"
#include "lab/predict/variables.h"

namespace ptmon::lab {

// Whether threads can be switched at the event, so that a hold can name it.
inline bool is_step(const Event& event) { return !event.has(Event::kIsQuiet); }

// Events are named by their index.
class Trace {
 public:
  explicit Trace(Run run);
  Trace(Trace&&) = default;
  Trace& operator=(Trace&&) = default;

  [[nodiscard]] const Run& run() const { return run_; }
  [[nodiscard]] const Variables& variables() const { return variables_; }
  [[nodiscard]] const LockSets& locks() const { return locks_; }

  // Makes a passing run a failing one if it has used a block that another thread had freed.
  void fail_on_use_after_free();

  [[nodiscard]] uint32_t size() const { return static_cast<uint32_t>(run_.events.size()); }
  const Event& operator[](uint32_t event) const { return run_.events[event]; }
  [[nodiscard]] StepKey step(uint32_t event) const { return run_.step_of(run_.events[event]); }

  // 0 if there is no such thread, and kNoEvent if the step was not made.
  [[nodiscard]] uint32_t thread_with(ThreadKey key) const;
  [[nodiscard]] uint32_t find(const StepKey& step) const;

  [[nodiscard]] std::span<const uint32_t> of_thread(uint32_t thread) const {
    return by_thread_[thread];
  }
  // At most so many events of the same thread, in the trace's order. `from` begins with the event.
  [[nodiscard]] std::span<const uint32_t> before(uint32_t event, size_t most) const;
  [[nodiscard]] std::span<const uint32_t> from(uint32_t event, size_t most) const;

 private:
  [[nodiscard]] size_t position(uint32_t event) const;

  Run run_;
  Variables variables_;
  LockSets locks_;
  std::vector<std::vector<uint32_t>> by_thread_;
};

}  // namespace ptmon::lab
