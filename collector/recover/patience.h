// When to retry, and when to stop. Decisions on plain data.
//
// Nothing tells the monitor that a retry has got past the failure. So when a thread fails again, it
// has to judge whether that is the same failure, whose time is running out, or a new one.
#pragma once

#include <cstdint>

#include "recovery/bounded.h"

namespace ptmon::collector {

// What a thread has done between being resumed and failing again.
struct Interlude {
  uint64_t wall_time = 0;
  uint64_t cpu_time = 0;
  bool has_other_state = false;  // at the same point
  bool made_other_calls = false;
  bool blocked = false;  // which nothing in the region can do
  bool region_has_loop = false;
  bool sees_inputs = true;
  bool has_same_inputs = false;  // as when it was resumed
};

class Patience {
 public:
  void start(uint64_t time) { started_at_ = time, excused_ = 0, attempts_ = 0; }

  // A failure elsewhere shows that the thread has got past the last one, but only the first time
  // since it last showed progress in another way.
  bool is_new_site(uint64_t site);
  void forget_sites() { sites_.clear(); }

  [[nodiscard]] bool shows_progress(const Interlude& interlude, uint64_t time) const;
  [[nodiscard]] bool has_run_out(uint64_t time, uint64_t limit) const;

  // Counts an attempt, and returns how long to wait before it. A thread that can see every location
  // that feeds its failure may wait longer, since it stops waiting when one changes.
  uint64_t next_pause(bool sees_inputs);

  // Leaves out time that the thread did not spend retrying.
  void excuse(uint64_t time) { excused_ += time; }

  [[nodiscard]] uint64_t started_at() const { return started_at_; }
  [[nodiscard]] uint32_t attempts() const { return attempts_; }

 private:
  uint64_t started_at_ = 0;
  uint64_t excused_ = 0;
  uint32_t attempts_ = 0;
  recovery::Bounded<uint64_t, 8> sites_;
};

}  // namespace ptmon::collector
