#include "report/perfetto_layout.h"

#include <algorithm>
#include <numeric>

#include "report/timeline_view.h"

namespace ptmon::report {
namespace {

constexpr uint64_t kWidestMark = 1000;
constexpr uint64_t kLongestRun = uint64_t{1} << 61;  // Perfetto's times are signed

uint64_t end_of(const AnalyzedRun& run, std::span<const Access> accesses) {
  uint64_t end = 0;
  const auto include = [&](uint64_t time) {
    if (time != format::kForever) end = std::max(end, since_start(run, time));
  };
  include(run.process.dumped_at);
  for (const Event& event : run.events) include(event.time.end);
  for (const Access& access : accesses) include(access.time);
  for (const Sample& sample : run.samples) include(sample.time);
  if (run.trace) {
    const auto include_both = [&](const Interval& time) {
      include(time.begin);
      include(time.end);
    };
    for (const Path& path : run.trace->paths) include_both(path.time);
    for (const Gap& gap : run.trace->gaps) include_both(gap.time);
  }
  return std::min(end, kLongestRun);
}

// Times are read as doubles, which after some weeks no longer tell nanoseconds apart.
uint64_t pitch_for(uint64_t end) { return std::max<uint64_t>(4, end >> 47); }

}  // namespace

uint64_t time_of_failure(const AnalyzedRun& run) {
  return run.process.signalled_at != 0 ? run.process.signalled_at : run.process.dumped_at;
}

PerfettoLayout::PerfettoLayout(const AnalyzedRun& run, std::span<const Access> accesses)
    : run_(run), end_(end_of(run, accesses)), pitch_(pitch_for(end_)), of_access_(accesses.size()) {
  marks_.reserve(run.events.size() + accesses.size() + 1);
  for (const Event& event : run.events)
    add_mark({.thread = event.thread, .event = &event}, offset_of(event.time.end));
  add_executed(accesses);
  add_failure();
  add_unexecuted(accesses);
  separate(drawing_order());
}

Extent PerfettoLayout::whole() const {
  uint64_t end = std::max(end_, pitch_);
  for (const Mark& mark : marks_) end = std::max(end, mark.extent.end());
  return {0, end};
}

Extent PerfettoLayout::next_after(const Extent& previous, const Interval& time) const {
  const uint64_t free_from = previous.length != 0 ? previous.end() + pitch_ / 4 : 0;
  const uint64_t begin = std::max(offset_of(time.begin), free_from);
  return {begin, std::max(offset_of(time.end), begin + pitch_) - begin};
}

uint64_t PerfettoLayout::offset_of(uint64_t time) const {
  return std::min(since_start(run_, time), end_);
}

// A finding may have a better site for a free, or a better location, than its event has.
std::optional<size_t> PerfettoLayout::find_event(const Access& access) const {
  std::optional<size_t> best;
  int best_score = 0;
  for (size_t i = 0; i < run_.events.size(); ++i) {
    const Event& event = run_.events[i];
    if (event.time.end != access.time || event.thread != access.thread ||
        event.op != access.original_op || marks_[i].access != nullptr ||
        (event.site != access.site && event.op != Op::kFree)) {
      continue;
    }
    const int score = (event.site == access.site ? 2 : 0) +
                      (run_.objects[event.object].location == access.location ? 1 : 0);
    if (score < best_score) continue;
    best = i;
    best_score = score;
  }
  return best;
}

void PerfettoLayout::add_mark(Mark mark, uint64_t begin) {
  mark.extent.begin = begin;
  marks_.push_back(mark);
}

// Last first, since of several like events the latest is taken.
void PerfettoLayout::add_executed(std::span<const Access> accesses) {
  std::vector<size_t> unrecorded;
  for (size_t i = accesses.size(); i-- > 0;) {
    if (!accesses[i].executed) continue;
    if (const auto event = find_event(accesses[i])) {
      of_access_[i] = *event;
      marks_[*event].access = &accesses[i];
    } else {
      unrecorded.insert(unrecorded.begin(), i);
    }
  }
  for (const size_t i : unrecorded) {
    of_access_[i] = marks_.size();
    add_mark({.thread = accesses[i].thread, .access = &accesses[i]}, offset_of(accesses[i].time));
  }
}

// The intervals of a thread's last calls end only at the dump, but the calls came first.
void PerfettoLayout::add_failure() {
  if (!run_.failure) return;
  const ThreadId thread = run_.failure->thread;
  uint64_t begin = offset_of(time_of_failure(run_));
  for (const Mark& mark : marks_) {
    if (mark.thread == thread) begin = std::max(begin, mark.extent.begin);
  }
  add_mark({.thread = thread}, begin);
}

void PerfettoLayout::add_unexecuted(std::span<const Access> accesses) {
  uint64_t begin = end_;
  for (size_t i = 0; i < accesses.size(); ++i) {
    if (accesses[i].executed) continue;
    begin += 2 * kWidestMark;
    of_access_[i] = marks_.size();
    add_mark({.thread = accesses[i].thread, .access = &accesses[i]}, begin);
  }
}

// A finding can know an order that the ends of the intervals contradict. Its earlier access then
// moves forward, with what its thread did before.
std::vector<size_t> PerfettoLayout::drawing_order() const {
  std::vector<size_t> order(marks_.size());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::stable_sort(
      order, [&](size_t a, size_t b) { return marks_[a].extent.begin < marks_[b].extent.begin; });
  for (size_t i = of_access_.size(); i-- > 1;) {
    const auto earlier = std::find(order.begin(), order.end(), of_access_[i - 1]);
    const auto later = std::find(order.begin(), earlier, of_access_[i]);
    if (later == earlier) continue;
    const ThreadId thread = marks_[*earlier].thread;
    std::stable_partition(later, earlier + 1,
                          [&](size_t mark) { return marks_[mark].thread == thread; });
  }
  return order;
}

// A mark that is in the way moves to an earlier time, where the rest of its interval lies.
void PerfettoLayout::separate(const std::vector<size_t>& order) {
  uint64_t next = UINT64_MAX;
  for (size_t place = order.size(); place-- > 0;) {
    Extent& extent = marks_[order[place]].extent;
    extent.begin = std::max(std::min(extent.begin, next - pitch_), place * pitch_);
    extent.length = std::min(std::max(kWidestMark, pitch_), next - extent.begin - pitch_ / 4);
    next = extent.begin;
  }
}

}  // namespace ptmon::report
