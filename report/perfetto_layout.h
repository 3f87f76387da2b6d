// Where things are drawn. Intervals overlap and share their ends, but Perfetto needs slices that do
// not, and points an arrow at whichever of its two slices starts later.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "localizer/evidence/accesses.h"

namespace ptmon::report {

// In nanoseconds from the start of the run.
struct Extent {
  uint64_t begin = 0;
  uint64_t length = 0;

  [[nodiscard]] uint64_t end() const { return begin + length; }
};

// A slice on a thread's own track. With neither an event nor an access, it is the failure.
struct Mark {
  ThreadId thread = 0;
  const Event* event = nullptr;
  const Access* access = nullptr;
  Extent extent = {};
};

class PerfettoLayout {
 public:
  // `accesses` are those of a finding in this run, or none.
  PerfettoLayout(const AnalyzedRun& run, std::span<const Access> accesses);

  // They begin with one for each event, at the event's index. No two overlap, even across threads.
  [[nodiscard]] const std::vector<Mark>& marks() const { return marks_; }
  [[nodiscard]] const Mark& mark_of_access(size_t index) const { return marks_[of_access_[index]]; }

  // Holds every mark.
  [[nodiscard]] Extent whole() const;

  // As much of `time` as lies after `previous`, and never nothing.
  [[nodiscard]] Extent next_after(const Extent& previous, const Interval& time) const;

 private:
  [[nodiscard]] uint64_t offset_of(uint64_t time) const;
  [[nodiscard]] std::optional<size_t> find_event(const Access& access) const;
  void add_mark(Mark mark, uint64_t begin);
  void add_executed(std::span<const Access> accesses);
  void add_failure();
  void add_unexecuted(std::span<const Access> accesses);
  [[nodiscard]] std::vector<size_t> drawing_order() const;
  void separate(const std::vector<size_t>& order);

  const AnalyzedRun& run_;
  uint64_t end_;    // of the run
  uint64_t pitch_;  // the least distance between the starts of two slices
  std::vector<Mark> marks_;
  std::vector<size_t> of_access_;
};

// When the failure struck, which may be well before its dump.
uint64_t time_of_failure(const AnalyzedRun& run);

}  // namespace ptmon::report
