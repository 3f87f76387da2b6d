// When to retry, and when to stop. These are decisions on plain data.
//
// When a thread fails again before its retry has been settled, the monitor has to judge whether
// that is the same failure, whose time is running out, or a new one. Only proof of progress makes
// it a new one. Progress that is merely likely extends the time limit.
#pragma once

#include <cstdint>

#include "recovery/bounded.h"

namespace ptmon::collector {

// What a thread has done between being resumed and failing again.
struct RetryEvidence {
  uint64_t wall_time = 0;
  uint64_t cpu_time = 0;
  bool has_other_state = false;  // at the same point
  bool made_other_calls = false;
  bool repeated_own_calls = false;  // more often than one run of the region makes them
  bool blocked = false;             // other than for a page from a file
  bool region_has_calls = false;
  bool region_has_loop = false;
  bool host_has_handlers = false;    // whose calls look like the thread's own
  bool had_signals_pending = false;  // when it was resumed
};

class RetryPolicy {
 public:
  void start(uint64_t time);

  // A failure elsewhere shows that the thread has got past the last one, but only the first time
  // since it last showed progress in another way.
  bool is_new_site(uint64_t site);
  void forget_sites() { sites_.clear(); }

  [[nodiscard]] static bool proves_progress(const RetryEvidence& evidence);
  void refund_if_likely_progress(const RetryEvidence& evidence, uint64_t time);

  [[nodiscard]] uint64_t deadline(uint64_t limit) const { return started_at_ + excluded_ + limit; }
  [[nodiscard]] bool has_run_out(uint64_t time, uint64_t limit) const;

  // Counts an attempt, and returns how long to wait before it. A thread that can see every location
  // that feeds its failure may wait longer, since it stops waiting when one changes.
  uint64_t next_pause(bool sees_inputs);

  // Leaves out time that the thread did not spend retrying.
  void exclude(uint64_t time) { excluded_ += time; }

  [[nodiscard]] uint64_t started_at() const { return started_at_; }
  [[nodiscard]] uint32_t attempts() const { return attempts_; }

 private:
  uint64_t started_at_ = 0;
  uint64_t excluded_ = 0;
  uint64_t shortest_retry_ = 0;  // which shows how long it takes just to fail again
  uint32_t attempts_ = 0;
  recovery::Bounded<uint64_t, 8> sites_;
};

}  // namespace ptmon::collector
