#include "lab/predict/ordering.h"

#include <algorithm>
#include <map>
#include <utility>

namespace ptmon::lab {
namespace {

constexpr size_t kLongestSpinLoop = 8;  // events in one iteration
// With fewer clocks we merely predict orders that turn out to be impossible.
constexpr size_t kMostClockEntries = size_t{1} << 26;

// Whether a loop read one value at least twice, wrote nothing, and ended on this other value.
bool ends_spin_loop(const Trace& trace, uint32_t read) {
  const Event& last = trace[read];
  const auto earlier = trace.before(read, 2 * kLongestSpinLoop);
  unsigned iterations = 0;
  for (auto index = earlier.rbegin(); index != earlier.rend() && iterations < 2; ++index) {
    const Event& event = trace[*index];
    if (event.writes()) return false;
    if (event.site != last.site || event.address != last.address) continue;
    if (event.value == last.value) return false;
    ++iterations;
  }
  // The loop has not ended if it reads on. If the thread writes the variable, it is a spin lock.
  const auto later = trace.from(read, kLongestSpinLoop).subspan(1);
  return iterations == 2 && std::ranges::none_of(later, [&](uint32_t next) {
           return trace[next].address == last.address &&
                  (trace[next].writes() || trace[next].site == last.site);
         });
}

// From the read that ended a spin loop to the write that let it end.
std::map<uint32_t, uint32_t> find_spin_loops(const Trace& trace, const FactsOf& facts_of) {
  std::map<uint32_t, uint32_t> releases;
  if (!facts_of) return releases;
  for (const uint32_t variable : trace.variables().contested()) {
    uint32_t write = kNoEvent;
    size_t reads = 0;
    size_t reads_before_write = 0;
    for (const uint32_t use : trace.variables().uses(variable)) {
      const Event& event = trace[use];
      if (event.action == Action::kRead && reads_before_write >= 2 &&
          trace[write].thread != event.thread && ends_spin_loop(trace, use) &&
          facts_of(event.site).decides_loop_exit) {
        releases[use] = write;
      }
      reads += event.action == Action::kRead ? 1 : 0;
      if (!event.writes()) continue;
      write = use;
      reads_before_write = std::exchange(reads, 0);
    }
  }
  return releases;
}

// The arrivals of one round of a barrier all come before the first thread leaves it.
class Barriers {
 public:
  void arrive(const Event& event, uint32_t index) { arrivals_[event.address].push_back(index); }

  std::vector<uint32_t> leave(const Trace& trace, const Event& event) {
    if (!rounds_.contains(event.thread)) {
      const std::vector<uint32_t> round = std::exchange(arrivals_[event.address], {});
      for (const uint32_t arrival : round) rounds_[trace[arrival].thread] = round;
    }
    auto round = rounds_.extract(event.thread);
    return round ? std::move(round.mapped()) : std::vector<uint32_t>();
  }

 private:
  std::map<uint64_t, std::vector<uint32_t>> arrivals_;
  std::map<uint32_t, std::vector<uint32_t>> rounds_;  // by the thread that has yet to leave
};

}  // namespace

Ordering::Ordering(const Trace& trace, const FactsOf& facts_of)
    : trace_(trace), clocks_(1, Clock(trace.run().threads.size() + 1)), clock_of_(trace.size()) {
  const size_t threads = clocks_[0].size();
  const std::map<uint32_t, uint32_t> spin_loops = find_spin_loops(trace, facts_of);
  std::vector<uint32_t> current(threads);
  Barriers barriers;
  for (uint32_t index = 0; index < trace.size(); ++index) {
    const Event& event = trace[index];
    std::vector<uint32_t> sources;
    if (event.action == Action::kArrive) barriers.arrive(event, index);
    if (event.action == Action::kLeave) sources = barriers.leave(trace, event);
    if (event.action == Action::kJoin && event.address < threads) {
      const auto joined = trace.of_thread(static_cast<uint32_t>(event.address));
      if (!joined.empty() && joined.back() < index) sources = {joined.back()};
    }
    if (const auto loop = spin_loops.find(index); loop != spin_loops.end())
      sources = {loop->second};

    uint32_t& clock = current[event.thread];
    if (!sources.empty() && clocks_.size() * threads < kMostClockEntries) {
      clocks_.push_back(clocks_[clock]);
      clock = static_cast<uint32_t>(clocks_.size() - 1);
      for (const uint32_t source : sources) learn(source);
    }
    clock_of_[index] = clock;
    if (event.action == Action::kCreate && event.address < threads) {
      current[event.address] = static_cast<uint32_t>(clocks_.size());
      clocks_.emplace_back(threads);
      learn(index);
    }
  }
}

void Ordering::learn(uint32_t source) {
  Clock& clock = clocks_.back();
  const Clock& known = clocks_[clock_of_[source]];
  for (size_t thread = 0; thread < clock.size(); ++thread)
    clock[thread] = std::max(clock[thread], known[thread]);
  clock[trace_[source].thread] = std::max(clock[trace_[source].thread], source + 1);
}

bool Ordering::must_precede(uint32_t earlier, uint32_t later) const {
  const uint32_t thread = trace_[earlier].thread;
  return earlier < later &&
         (thread == trace_[later].thread || earlier < clocks_[clock_of_[later]][thread]);
}

}  // namespace ptmon::lab
