// The critical sections of a trace.
#pragma once

#include <map>
#include <span>
#include <vector>

#include "lab/model/run.h"

namespace ptmon::lab {

// A section is named by the event that took its lock.
class LockSets {
 public:
  explicit LockSets(const Run& run);

  // The sections that the thread is in just before the event, outermost first.
  [[nodiscard]] std::span<const uint32_t> at(uint32_t event) const { return sets_[set_of_[event]]; }
  // The sections that the thread is in when the trace ends.
  [[nodiscard]] std::span<const uint32_t> at_end(uint32_t thread) const {
    return sets_[last_set_[thread]];
  }

  // Whether two acquisitions, by different threads, keep each other out.
  [[nodiscard]] static bool exclude(const Event& one, const Event& other);
  // Whether a lock that is held at `event` keeps out the section.
  [[nodiscard]] bool is_kept_out(uint32_t section, uint32_t event) const;
  [[nodiscard]] bool have_common_lock(uint32_t one, uint32_t other) const;
  // Whether two events of one thread are in a section that `remote` cannot come into.
  [[nodiscard]] bool is_atomic(uint32_t first, uint32_t last, uint32_t remote) const;

  // Where the thread of `event` must wait so that `other` can happen: before the outermost of its
  // locks that the other thread needs on its way there, or else at the event itself.
  [[nodiscard]] uint32_t gate(uint32_t event, uint32_t other) const;

 private:
  std::span<const Event> events_;
  std::vector<std::vector<uint32_t>> sets_;
  std::vector<uint32_t> set_of_;                                             // by event
  std::vector<uint32_t> last_set_;                                           // by thread
  std::map<std::pair<uint64_t, uint32_t>, std::vector<uint32_t>> sections_;  // by lock and thread
};

}  // namespace ptmon::lab
